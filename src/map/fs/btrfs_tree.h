/* Searches the B-trees of btrfs: through the kernel while it is mounted, and else on the disk. */
#pragma once

#include "map/fs/query.h"

#include <linux/btrfs_tree.h>

/* Older kernel headers lack these. */
#define BLOCK_GROUP_TREE 11
#define FEATURE_BLOCK_GROUP_TREE (UINT64_C(1) << 3)

struct tree_key {
    uint64_t object;
    uint8_t type;
    uint64_t offset;
};

struct tree_item {
    struct tree_key key;
    const uint8_t *data;
    size_t bytes;
};

struct tree_search {
    uint64_t tree;
    struct tree_key first;
    struct tree_key last;
    /* Gets the items in ascending order. It sets the query's error if it fails. */
    bool (*visit)(void *context, const struct tree_item *item);
    void *context;
};

/* Each way of searching embeds this in its own state. */
struct btrfs_trees {
    bool (*search)(struct btrfs_trees *trees, const struct tree_search *search);
    void (*close)(struct btrfs_trees *trees);
    uint64_t incompatible_features;
    uint64_t read_only_features;
    uint32_t node_bytes;
    bool holds_still;    /* so that its counts must agree */
    uint64_t used_bytes; /* by the superblock, if it holds still */
};

/* Both give NULL and set the query's error on failure. */
struct btrfs_trees *btrfs_trees_on_disk(struct fs_query *query) MUST_CHECK;
struct btrfs_trees *btrfs_trees_in_kernel(struct fs_query *query) MUST_CHECK;

static inline void btrfs_trees_close(struct btrfs_trees *trees)
{
    trees->close(trees);
}
DEFINE_CLEANUP(btrfs_trees_close, struct btrfs_trees)

/* Negative, zero or positive, as the first key is below, equal to or above the second. */
static inline int tree_key_compare(struct tree_key a, struct tree_key b)
{
    if (a.object != b.object)
        return a.object < b.object ? -1 : 1;
    if (a.type != b.type)
        return a.type - b.type;
    return (a.offset > b.offset) - (a.offset < b.offset);
}
