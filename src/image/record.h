/* The table that opens a record (its extents, its leaves' digests and the lengths of its frames), to and from
 * bytes. */
#pragma once

#include "image/format.h"

/* Returns the content's length, which with a frame's overhead fits FRAME_BYTES_MAX. */
size_t record_encode(const struct batch *batch, const struct image_header *header, uint8_t *content);
/* Fills in all of the batch but its buffers. Returns NULL, or what is wrong with the table. */
const char *record_decode(const uint8_t *content, size_t bytes, const struct image_header *header,
                          struct batch *batch);

/* What data frame number `index` holds: one run, or several in a row. */
struct run record_frame_content(const struct batch *batch, size_t index);
/* The number of the data frame that holds one of the batch's runs. */
size_t record_frame_of_run(const struct batch *batch, const struct run *run);
/* The length of frame number `index`. The metadata frame follows the data frames, and may have length 0. */
uint32_t record_frame_bytes(const struct batch *batch, size_t index);
/* The same without the head of the skippable frame that wraps the metadata: the part that zstd expands. */
uint32_t record_zstd_bytes(const struct batch *batch, size_t index);
