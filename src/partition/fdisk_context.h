/* Opens libfdisk on a sample. It prints nothing, since it is given no callback for messages. */
#pragma once

#include "base/error.h"

#include <libfdisk/libfdisk.h>

DEFINE_CLEANUP(fdisk_unref_context, struct fdisk_context)

enum fdisk_purpose {
    FDISK_TO_READ,
    FDISK_TO_MOVE_BACKUP, /* a GPT is written with its backup at the sample's end */
    FDISK_TO_MINIMIZE,    /* or right after its last partition */
};

/* The descriptor stays the caller's. NULL if the sample has no table of this type, or if memory ran out. */
struct fdisk_context *fdisk_context_open(int sample, uint32_t sector_size, enum fdisk_labeltype type,
                                         enum fdisk_purpose purpose) MUST_CHECK;
