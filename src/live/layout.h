/* Finds what a source is made of: the disks under it, and the ranges of those disks that hold its data. */
#pragma once

#include "device/device.h"
#include "live/watch.h"

struct layout {
    struct watch_layout watched;
    bool follows_bios; /* writes are seen as bios of the source, and not as requests of disks */
    uint64_t checksum; /* of the tables and arrays, for noticing a change */

    struct layout_thin_volume {
        dev_t pool;
        uint64_t id;
    } thin_volumes[WATCH_DISKS_MAX];
    size_t thin_volume_count;
};

/* The source must be a block device with a directory in sysfs. Gives false and sets `reason` if its writes
 * cannot be tracked, or not now. */
bool layout_find(const struct device *source, struct layout *layout, struct text *reason);

/* Lists the other volumes of the layout's thin pools. Gives false and sets `reason` if one of them is a
 * second name of a volume in the layout. */
bool layout_find_neighbours(const struct layout *layout, struct watch_neighbours *neighbours,
                            struct text *reason);

/* Changes when the source or a device under it is removed and comes back, even with the same number. It is
 * valid for one boot. */
uint64_t layout_attachment_checksum(const struct layout *layout, const struct device *source);

dev_t layout_device(const struct layout *layout, size_t disk);
/* Whether the disk is at the bottom of the layout. */
bool layout_takes_requests(const struct layout *layout, size_t disk);
