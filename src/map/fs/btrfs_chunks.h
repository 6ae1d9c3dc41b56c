/* Everything in btrfs has a logical address. A chunk gives a range of those addresses its place on the
 * device: one place, or two with the profile DUP. */
#pragma once

#include "map/fs/btrfs_tree.h"

struct chunk {
    struct range logical;
    uint64_t places[2];
    size_t place_count;
};

/* Starts zeroed; free `list`. */
struct chunks {
    struct chunk *list; /* ascending */
    size_t count;
};

/* Adds the chunk that an item starts with. *item_bytes, if given, receives the length of its description. */
bool chunks_add(struct chunks *chunks, const struct tree_item *item, size_t *item_bytes,
                struct error *error) MUST_CHECK;

/* Adds all that the chunk tree has. */
bool chunks_load(struct chunks *chunks, struct btrfs_trees *trees, struct error *error) MUST_CHECK;

/* The chunk that holds all of the range, or NULL. */
const struct chunk *chunks_find(const struct chunks *chunks, struct range logical);

void chunks_close(struct chunks *chunks);
