/* The part of a larger target that lies past the disk's end. It stays as it is, except for signatures that
 * describe the whole device: an old backup GPT, or the label of md, ZFS or a firmware RAID. Those would hide
 * what was written. Even they stay if only the start of a disk is written, such as its boot sector. */
#pragma once

#include "device/signature.h"
#include "partition/overlay.h"

/* Starts zeroed. */
struct tail {
    struct task *task;
    struct device *device;
    uint64_t disk_bytes;
    struct magic_location *magics; /* the signatures to erase */
    size_t count;
};

/* Finds the signatures past `disk_bytes` that the overlay will not replace, and writes nothing. In a dry run,
 * it says what would be erased. */
bool tail_survey(struct tail *tail, struct task *task, struct device *device, uint64_t disk_bytes,
                 const struct overlay *overlay, bool dry_run, struct error *error) MUST_CHECK;

/* Once the disk is written: zeroes the signatures' magic bytes, as wipefs does, and says so. The device then
 * needs a flush. */
bool tail_erase(struct tail *tail, struct error *error) MUST_CHECK;

void tail_close(struct tail *tail);
