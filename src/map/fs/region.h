/* A partition, a logical volume or a whole disk, and the verdict on its free space. */
#pragma once

#include "base/text.h"
#include "base/units.h"

struct fs_region {
    uint32_t number;  /* of the partition in which it starts; 0 for a whole disk */
    char volume[264]; /* "GROUP/VOLUME" for a logical volume, and else empty */
    uint64_t start_bytes;
    uint64_t size_bytes; /* of all its pieces */
    char type[32];       /* of its file system, as libblkid names it; empty if none is known */
    bool skips;          /* its free space need not be copied */
    uint64_t free_bytes;
    struct text reason; /* why it is skipped or not, for the user */
};
