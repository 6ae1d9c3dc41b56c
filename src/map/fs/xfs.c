/* The free space of XFS. On the disk, each allocation group lists it in two B+trees, by block and by size.
 * The two must agree with each other, and with the counts of the group and of the superblock. */
#include "map/fs/xfs.h"

#include "base/bytes.h"
#include "map/fs/getfsmap.h"
#include "map/fs/tally.h"
#include "map/fs/xfs_health.h"
#include "map/fs/xfs_log.h"

enum tree {
    BY_BLOCK,
    BY_SIZE
};

enum {
    /* A group starts with four sectors of headers. The second is about its free space. */
    HEADER_SECTORS = 4,
    GROUP_NUMBER = 8,
    GROUP_BLOCKS = 12,
    GROUP_ROOTS = 16,  /* one for each enum tree */
    GROUP_LEVELS = 28, /* likewise */
    GROUP_SPARE_BLOCKS = 48,
    GROUP_FREE_BLOCKS = 52,
    GROUP_TREE_BLOCKS = 60,
    GROUP_UUID = 64,
    GROUP_CHECKSUM = 216,

    NODE_LEVEL = 4,
    NODE_COUNT = 6,
    NODE_HEADER_BYTES_V4 = 16,
    NODE_SECTOR = 16,
    NODE_UUID = 32,
    NODE_CHECKSUM = 52,
    NODE_HEADER_BYTES_V5 = 56,
    RECORD_BYTES = 8, /* the first block and the count; a key is the same */
    POINTER_BYTES = 4,
    LEVELS_MAX = 9,
};

struct tree_walk {
    struct fs_query *query;
    const struct xfs_super *super;
    uint32_t group;
    struct range blocks; /* of the group */
    enum tree tree;
    uint64_t last_key;
    struct tally free;
};

static bool group_is_damaged(const struct tree_walk *walk)
{
    return doubt(walk->query->error, "its allocation group %u is damaged; run xfs_repair", walk->group);
}

/* Ascending keys also ensure that no block of the tree is read twice. */
static bool take_record(struct tree_walk *walk, const uint8_t *record)
{
    const uint64_t block_bytes = walk->super->block_bytes;
    const uint64_t first = load_be32(record);
    const uint64_t count = load_be32(record + sizeof(uint32_t));
    const uint64_t key = walk->tree == BY_BLOCK ? first : count << 32 | first;
    const struct range blocks = {walk->blocks.start + first, walk->blocks.start + first + count};

    if (key <= walk->last_key || count == 0 || blocks.end > walk->blocks.end ||
        first * block_bytes < (uint64_t)HEADER_SECTORS * walk->super->sector_bytes)
        return group_is_damaged(walk);
    walk->last_key = key;
    tally_add(&walk->free, first, count);
    if (walk->tree == BY_SIZE)
        return true;
    return query_add_free(walk->query, (struct range){blocks.start * block_bytes, blocks.end * block_bytes});
}

static bool node_is_sound(const struct tree_walk *walk, const uint8_t *node, uint64_t offset, uint32_t level)
{
    static const char *const magics[2][2] = {{"ABTB", "ABTC"}, {"AB3B", "AB3C"}};
    const struct xfs_super *super = walk->super;

    if (memcmp(node, magics[super->has_checksums][walk->tree], 4) != 0 ||
        load_be16(node + NODE_LEVEL) != level)
        return false;
    return !super->has_checksums || (xfs_checksum_matches(node, super->block_bytes, NODE_CHECKSUM) &&
                                     load_be64(node + NODE_SECTOR) == offset / SECTOR_BYTES &&
                                     memcmp(node + NODE_UUID, super->metadata_uuid, XFS_UUID_BYTES) == 0);
}

// NOLINTNEXTLINE(misc-no-recursion): down a tree, to LEVELS_MAX
static bool walk_node(struct tree_walk *walk, uint32_t block, uint32_t level, bool is_root)
{
    const uint32_t block_bytes = walk->super->block_bytes;
    const uint64_t offset = (walk->blocks.start + block) * block_bytes;
    const size_t header_bytes = walk->super->has_checksums ? NODE_HEADER_BYTES_V5 : NODE_HEADER_BYTES_V4;
    const size_t entry_bytes = level > 0 ? RECORD_BYTES + POINTER_BYTES : RECORD_BYTES;
    const size_t capacity = (block_bytes - header_bytes) / entry_bytes;
    CLEANUP(freep) uint8_t *node = allocate(1, block_bytes, walk->query->error);

    if (node == NULL || !query_read(walk->query, offset, node, block_bytes))
        return false;

    const size_t count = load_be16(node + NODE_COUNT);
    const uint8_t *records = node + header_bytes;
    const uint8_t *pointers = records + capacity * RECORD_BYTES;

    if (!node_is_sound(walk, node, offset, level) || count > capacity || (count == 0 && !is_root))
        return group_is_damaged(walk);
    for (size_t i = 0; i < count; i++) {
        if (level == 0 && !take_record(walk, records + i * RECORD_BYTES))
            return false;
        if (level > 0 && !walk_node(walk, load_be32(pointers + i * POINTER_BYTES), level - 1, false))
            return false;
    }
    return true;
}

static bool walk_tree(struct tree_walk *walk, const uint8_t *header, enum tree tree)
{
    const uint32_t levels = load_be32(header + GROUP_LEVELS + tree * sizeof(uint32_t));

    walk->tree = tree;
    if (levels == 0 || levels > LEVELS_MAX)
        return group_is_damaged(walk);
    return walk_node(walk, load_be32(header + GROUP_ROOTS + tree * sizeof(uint32_t)), levels - 1, true);
}

static bool header_is_sound(const struct tree_walk *walk, const uint8_t *header)
{
    const struct xfs_super *super = walk->super;

    if (memcmp(header, "XAGF", 4) != 0 || load_be32(header + GROUP_NUMBER) != walk->group ||
        load_be32(header + GROUP_BLOCKS) != walk->blocks.end - walk->blocks.start)
        return false;
    return !super->has_checksums || (xfs_checksum_matches(header, super->sector_bytes, GROUP_CHECKSUM) &&
                                     memcmp(header + GROUP_UUID, super->metadata_uuid, XFS_UUID_BYTES) == 0);
}

/* Adds to *counted_blocks what the superblock counts as free. That includes blocks which are copied: the
 * spare ones for the trees, and the trees' own. */
static bool map_group(struct fs_query *query, const struct xfs_super *super, uint32_t group,
                      uint64_t *counted_blocks)
{
    const uint64_t start = (uint64_t)group * super->group_blocks;
    struct tree_walk by_block = {.query = query,
                                 .super = super,
                                 .group = group,
                                 .blocks = {start, min_u64(start + super->group_blocks, super->block_count)}};
    struct tree_walk by_size = by_block;
    uint8_t header[XFS_SECTOR_BYTES_MAX];

    if (!query_read(query, start * super->block_bytes + super->sector_bytes, header, super->sector_bytes))
        return false;
    if (!header_is_sound(&by_block, header))
        return group_is_damaged(&by_block);
    if (!walk_tree(&by_block, header, BY_BLOCK) || !walk_tree(&by_size, header, BY_SIZE))
        return false;
    if (!tallies_agree(by_block.free, by_size.free) ||
        by_block.free.count != load_be32(header + GROUP_FREE_BLOCKS))
        return doubt(query->error, "its lists of free space contradict each other; run xfs_repair");
    *counted_blocks +=
        by_block.free.count + load_be32(header + GROUP_SPARE_BLOCKS) + load_be32(header + GROUP_TREE_BLOCKS);
    return true;
}

bool xfs_map(struct fs_query *query)
{
    struct xfs_super super;
    uint64_t counted_blocks = 0;

    if (query->mount != NULL)
        return xfs_check_health(query) && getfsmap_map(query);
    if (!xfs_super_read(query, &super) || !xfs_log_check_clean(query, &super))
        return false;
    if (query->free == NULL) {
        query->estimated_bytes = min_u64(super.free_block_count, super.block_count) * super.block_bytes;
        return true;
    }
    for (uint32_t group = 0; group < super.group_count; group++) {
        if (!map_group(query, &super, group, &counted_blocks))
            return false;
    }
    if (counted_blocks != super.free_block_count)
        return doubt(query->error, "its lists of free space contradict its counts; run xfs_repair");
    return true;
}
