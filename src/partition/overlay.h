/* The sectors that --fit writes over a copied disk: those of its GPT, made for the target's size. */
#pragma once

#include "partition/table.h"

#define OVERLAY_BYTES_MAX (2 * GPT_ENTRIES_BYTES_MAX + 3 * BLOCK_BYTES_MAX)

enum {
    OVERLAY_RANGES_MAX = 2 /* the start of the disk, and its end */
};

/* Starts zeroed. */
struct overlay {
    struct range ranges[OVERLAY_RANGES_MAX]; /* ascending */
    size_t count;
    uint8_t *data; /* of the ranges, end to end */
    size_t bytes;
};

/* Fails unless the range is whole sectors, follows the earlier ones, and fits. */
bool overlay_add(struct overlay *overlay, struct range range, const uint8_t *data,
                 struct error *error) MUST_CHECK;
void overlay_close(struct overlay *overlay);

bool overlay_covers(const struct overlay *overlay, uint64_t offset);
bool overlays_are_equal(const struct overlay *a, const struct overlay *b);

/* Reads a device, to see whether it holds the overlay. */
bool overlay_is_on_device(const struct overlay *overlay, struct task *task, struct device *device,
                          bool *is_there, struct error *error) MUST_CHECK;
