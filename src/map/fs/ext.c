/* The free space of ext2, ext3 and ext4: from the bitmaps, or from the kernel while they may be changing. */
#include "map/fs/ext.h"

#include "base/sysfs.h"
#include "map/fs/ext_bitmaps.h"
#include "map/fs/getfsmap.h"

#include <string.h>

/* Two fields of the superblock, by their offset in the file system, and a flag of each. */
enum {
    STATE = 1024 + 58,
    STATE_ERRORS = 2,
    FEATURES = 1024 + 92,
    FEATURE_JOURNAL = 4
};

static bool check_mounted(const struct fs_query *query)
{
    uint8_t start[FEATURES + 1];
    char directory[PATH_MAX];
    char counters[PATH_MAX + 16];

    if (!query_read(query, 0, start, sizeof start))
        return false;
    if (!sysfs_directory("block", query->node, directory))
        return doubt(query->error, "the kernel does not show its errors");
    snprintf(counters, sizeof counters, "/sys/fs/ext4%s", strrchr(directory, '/'));
    if ((start[STATE] & STATE_ERRORS) != 0 || sysfs_number(counters, "errors_count") != 0)
        return doubt(query->error, "it has errors; run e2fsck");
    if ((start[FEATURES] & FEATURE_JOURNAL) == 0)
        return doubt(query->error, "it is mounted and has no journal, so it may have missed a check");
    return true;
}

bool ext_map(struct fs_query *query)
{
    if (query->mount == NULL || query->mount->read_only)
        return ext_bitmaps_map(query);
    return check_mounted(query) && getfsmap_map(query);
}
