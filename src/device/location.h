/* Works out where the bytes of one block device lie on another, through partitions, loop devices and
 * device-mapper's linear targets. */
#pragma once

#include "base/units.h"

#include <stddef.h>
#include <sys/stat.h>

enum {
    LOCATION_PIECES_MAX = 256
};

/* Ranges of a file or a device, in the order in which the upper device shows them. Neighbours are joined. */
struct location {
    struct range pieces[LOCATION_PIECES_MAX];
    size_t count;
};

/* False unless all of `node` is known to lie on `object`, unchanged. */
bool location_find(dev_t node, const struct stat *object, struct location *location);

/* For a device whose table is one linear target: the device under it, and where it starts there. */
bool location_below_linear(dev_t node, dev_t *below, uint64_t *start_bytes);
