/* One pass of one image in a file. A layer holds the table of one record at a time. */
#pragma once

#include "base/extent_list.h"
#include "image/decoder.h"
#include "image/frame.h"

/* Starts zeroed, apart from the settings. It owns nothing that it points to. */
struct image_layer {
    struct input *input;
    const struct image_header *header;
    const struct image_trailer *trailer;
    uint32_t pass;
    struct frame *frame;   /* to read into; layers may share it */
    bool has_fingerprints; /* under the key of its chain */

    /* For a salvage. Where records are lost, the layer reports as unchanged what the layer below covers, and
     * adds that range to `doubtful`. It reports the rest as unreadable. */
    uint64_t below_bytes; /* the size of the disk in the layer below */
    struct extent_list *doubtful;
    uint64_t search_position;  /* where the next search for an intact table starts */
    struct range bridged;      /* the latest range that was added to `doubtful` */
    uint64_t checked_position; /* of the record that layer_check_record saw last, or 0 */
    bool is_checked_intact;

    /* The current record. The table's range is empty until a record has been reached. */
    struct batch table;
    uint64_t positions[BATCH_RUNS_MAX + 1]; /* of its frames, from record_frames_locate */
    uint64_t end_position;
};

/* Makes the record that covers an offset of the disk the current one. */
bool layer_reach(struct image_layer *layer, uint64_t offset, struct error *error) MUST_CHECK;

/* For a salvage: whether the frames of the current record pass their checksum. */
bool layer_check_record(struct image_layer *layer, bool *is_intact, struct error *error) MUST_CHECK;

/* For a salvage of an image without a trailer: counts the passes up to the last one that has an intact table.
 * *has_all says whether the spare header follows the last record, so that no pass is missing. */
bool layer_count_passes(struct image_layer *layer, uint32_t *passes, bool *has_all,
                        struct error *error) MUST_CHECK;

/* The extent of the current table that holds an offset. */
const struct extent *layer_extent_at(const struct image_layer *layer, uint64_t offset);
