/* The free space of btrfs on one device. */
#pragma once

#include "map/fs/query.h"

fs_map_function btrfs_map;
