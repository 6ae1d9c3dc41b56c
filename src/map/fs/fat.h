/* The free space of FAT12, FAT16 and FAT32. */
#pragma once

#include "map/fs/query.h"

fs_map_function fat_map;
