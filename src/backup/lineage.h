/* Which image of a folder builds on which. */
#pragma once

#include "backup/folder.h"

bool may_be_parent(const struct folder_entry *parent, const struct folder_entry *child);

/* The index of an entry's parent; the folder's count if it has none there. */
size_t parent_of(const struct folder *folder, size_t child);

/* A folder that was rolled back and continued gives out serial numbers again, and a copy that deletes nothing
 * then holds both histories. Gives such a number if the backup with the highest is not the latest; else 0. */
uint64_t folder_find_fork(const struct folder *folder);

/* The number of images in an entry's chain, as far as the folder has them. */
size_t chain_length(const struct folder *folder, size_t index);
