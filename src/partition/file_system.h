/* What a partition or a whole disk holds, and how far that reaches by its own account. */
#pragma once

#include "partition/disk_sample.h"

struct file_system {
    char type[32]; /* as libblkid names it, so also "swap" or "LVM2_member"; empty if none is known */
    char label[256];
    uint64_t size_bytes; /* 0 if it does not say, or if nsclone cannot read what it says */
};

bool file_system_identify(struct disk_sample *sample, struct range place, struct file_system *found,
                          struct error *error) MUST_CHECK;
