/* The free space of any mounted file system that answers the kernel's FS_IOC_GETFSMAP. */
#pragma once

#include "map/fs/query.h"

fs_map_function getfsmap_map;
