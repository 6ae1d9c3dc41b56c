/* The free space of an ext2, ext3 or ext4 that holds still, read with libext2fs. */
#pragma once

#include "map/fs/query.h"

fs_map_function ext_bitmaps_map;
