/* Divides a disk into the places that may hold a file system: its partitions or all of it, and the logical
 * volumes in its LVM physical volumes. */
#pragma once

#include "map/fs/region.h"
#include "map/fs_watch.h"
#include "map/lvm/group.h"

struct fs_place {
    struct fs_region region;
    struct pieces pieces; /* of no other place */
    enum {
        PLACE_FILE_SYSTEM, /* of the region's type */
        PLACE_FREE,        /* the free extents of a physical volume */
        PLACE_COPIED,      /* the region says why */
    } kind;
};

/* Starts zeroed. */
struct fs_layout {
    struct fs_place *places; /* partitions in their order on the disk, and then logical volumes */
    size_t count;
};

/* Adds to `watch` what must not be written for the layout to hold. Close the layout even if this fails. */
bool fs_layout_find(struct fs_layout *layout, struct task *task, const struct device *device,
                    struct fs_watch *watch, struct error *error) MUST_CHECK;
void fs_layout_close(struct fs_layout *layout);
