/* The bytes of one file system, which may lie on a device in several pieces. Reads need no alignment. They
 * bypass the page cache, which may be older than a block device's blocks. */
#pragma once

#include "device/device.h"

enum {
    VOLUME_WINDOWS = 8
};

/* Starts zeroed, except for the first four fields. */
struct volume {
    struct task *task;
    const struct device *device;
    const struct range *pieces; /* of the device, in the volume's order */
    size_t piece_count;

    uint8_t *cache;
    struct volume_window {
        struct range range; /* of the device */
        uint64_t last_use;
    } windows[VOLUME_WINDOWS];
    uint64_t use_count;
};

uint64_t volume_size(const struct volume *volume);

/* A range that is unreadable, or that passes the volume's end, is a doubt. */
bool volume_read(struct volume *volume, uint64_t offset, void *data, size_t bytes,
                 struct error *error) MUST_CHECK;

void volume_close(struct volume *volume);
