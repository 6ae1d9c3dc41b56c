#include "map/fs/table.h"

#include "map/fs/btrfs.h"
#include "map/fs/exfat.h"
#include "map/fs/ext.h"
#include "map/fs/fat.h"
#include "map/fs/ntfs.h"
#include "map/fs/swap.h"
#include "map/fs/xfs.h"

#include <string.h>

/* To add a file system, write its fs_map_function in a file of this folder, and add a row. swap.c is the
 * shortest example, and exfat.c one with a bitmap. */
static const struct fs_kind kinds[] = {
    {.type = "btrfs", .map = btrfs_map},
    {.type = "exfat", .map = exfat_map},
    {.type = "ext2", .map = ext_map, .shows_use = true},
    {.type = "ext3", .map = ext_map, .shows_use = true},
    {.type = "ext4", .map = ext_map, .shows_use = true},
    {.type = "ntfs", .map = ntfs_map},
    {.type = "swap", .map = swap_map},
    {.type = "vfat", .map = fat_map, .shows_use = true},
    {.type = "xfs", .map = xfs_map, .shows_use = true},
};

const struct fs_kind *fs_kind_find(const char *type)
{
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        if (strcmp(kinds[i].type, type) == 0)
            return &kinds[i];
    }
    return NULL;
}
