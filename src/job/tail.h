/* The part of a larger target that lies past the disk's end. It stays as it is, except for signatures that
 * describe the whole device: an old backup GPT, or the label of md, ZFS or a firmware RAID. Those would hide
 * what was written. */
#pragma once

#include "device/signature.h"
#include "job/job.h"

/* Starts zeroed. */
struct tail {
    struct magic_place *magics;
    size_t count;
};

/* Finds the signatures past `disk_bytes`, and warns that they will go. It writes nothing. */
bool tail_survey(struct job *job, struct tail *tail, struct device *device, uint64_t disk_bytes) MUST_CHECK;

/* Zeroes their magic bytes, as wipefs does. The device then needs a flush. */
bool tail_erase(struct job *job, const struct tail *tail, struct device *device) MUST_CHECK;

void tail_close(struct tail *tail);
