/* The free space of exFAT. */
#pragma once

#include "map/fs/query.h"

fs_map_function exfat_map;
