/* The free space of a swap area. */
#pragma once

#include "map/fs/query.h"

fs_map_function swap_map;
