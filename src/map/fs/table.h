/* The file systems whose free space nsclone can find. */
#pragma once

#include "map/fs/query.h"

struct fs_kind {
    const char *type; /* as libblkid names it */
    fs_map_function *map;
    bool shows_use; /* a system that is using it leaves a mark, which its map gives to query_doubt_in_use */
};

/* NULL if the table has no such row. */
const struct fs_kind *fs_kind_find(const char *type);
