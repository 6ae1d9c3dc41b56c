/* The members of a mounted btrfs. The mount table names only one of them, so sysfs is asked. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* The directory in /sys/fs/btrfs of the file system that a device is a member of, into PATH_MAX bytes. */
bool btrfs_directory_of(dev_t member, char *directory);

/* Whether the btrfs on which `fd` is open has that directory. */
bool btrfs_is_open_as(const char *directory, int fd);

/* How many members hold each block, for the blocks that have the fewest. */
uint32_t btrfs_copies(const char *directory);
