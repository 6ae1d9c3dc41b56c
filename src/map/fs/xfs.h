/* The free space of XFS. */
#pragma once

#include "map/fs/query.h"

fs_map_function xfs_map;
