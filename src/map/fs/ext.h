/* The free space of ext2, ext3 and ext4. */
#pragma once

#include "map/fs/query.h"

fs_map_function ext_map;
