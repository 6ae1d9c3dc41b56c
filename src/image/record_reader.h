/* Reads records from an image: a record's table, and then one or all of its frames. Checking the data in the
 * frames is left to the codec. */
#pragma once

#include "image/frame.h"

/* Owns nothing. */
struct record_reader {
    struct input *input;
    const struct image_header *header;
    struct frame *frame;            /* to read into; it must have the image's id */
    struct deferred_copies *copies; /* for the frames of data, as in input_read_deferred; may be NULL */
};

/* Reads the table at `position`, and leaves the input at the record's first frame. An input that cannot seek
 * must be at `position` already. */
bool record_read_table(struct record_reader reader, uint64_t position, struct batch *table,
                       struct error *error) MUST_CHECK;
/* The same, for a table that frame_find has just read into the reader's frame. */
bool record_take_table(struct record_reader reader, uint64_t position, struct batch *table,
                       struct error *error) MUST_CHECK;

/* These two go on from the table to the end of the record. The first reads the frames into the batch's
 * `coded`, and checks the frames of zeros between them. */
bool record_read_frames(struct record_reader reader, struct batch *batch, struct error *error) MUST_CHECK;
bool record_skip_frames(struct record_reader reader, const struct batch *table,
                        struct error *error) MUST_CHECK;

/* Reads the record_zstd_bytes of frame number `index`, from the `positions` that record_frames_locate gave.
 */
bool record_read_zstd_at(struct input *input, const struct batch *table, const uint64_t *positions,
                         size_t index, uint8_t *coded, struct deferred_copies *copies,
                         struct error *error) MUST_CHECK;
