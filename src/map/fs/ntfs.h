/* The free space of NTFS. */
#pragma once

#include "map/fs/query.h"

fs_map_function ntfs_map;
