/* Compares an image with what a device reads as. */
#pragma once

#include "source/source.h"
#include "stream/extents.h"
#include "stream/image_reader.h"

/* Starts zeroed. */
struct compare_result {
    bool has_difference;
    uint64_t difference_offset;
    bool matches;
    uint64_t read_bytes; /* from the device, if it matches */
};

/* A difference is NSCLONE_DAMAGED. other_size.h has the rules for a device of another size.
 * `losses` lists the device's unreadable extents, and counts the unreadable bytes of whichever side has
 * more. */
bool compare_image(struct image_reader *image, const struct source *source, struct losses *losses,
                   struct compare_result *result, struct error *error) MUST_CHECK;
