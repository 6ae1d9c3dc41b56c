/* The metadata is made of checksummed blocks. A superblock points to two B-trees that are keyed by volume.
 * One has each volume's details. The other has the root of each volume's own B-tree, which is keyed by chunk.
 */
#include "map/thin_metadata.h"

#include "base/bytes.h"
#include "base/crc32c.h"

#include <inttypes.h>

enum {
    BLOCK_BYTES = 4096,
    DEPTH_MAX = 8,
    SUPERBLOCK_READS = 3,

    /* Each block starts with these. The checksum covers the rest, and is salted for the kind of block. */
    BLOCK_CHECKSUM = 0,
    BLOCK_FLAGS = 4,
    BLOCK_NUMBER = 8,
    SUPERBLOCK_SALT = 160774,
    NODE_SALT = 121107,

    SUPER_MAGIC = 32,
    MAGIC = 27022010,
    SUPER_VERSION = 40,
    VERSION_MAX = 2,
    SUPER_SNAPSHOT = 56,
    SUPER_MAPPING_ROOT = 320,
    SUPER_DETAILS_ROOT = 328,
    SUPER_CHUNK_SECTORS = 336,
    SUPER_READ_ONLY_FEATURES = 356,
    SUPER_INCOMPATIBLE_FEATURES = 360,

    NODE_IS_INTERNAL = 1,
    NODE_IS_LEAF = 2,
    NODE_COUNT = 16,
    NODE_CAPACITY = 20,
    NODE_VALUE_BYTES = 24,
    NODE_KEYS = 32, /* as many as its capacity, and then the values */
    KEY_BYTES = 8,
};

struct node {
    uint8_t bytes[BLOCK_BYTES];
    bool is_leaf;
    uint32_t count;
    uint32_t value_bytes;
    const uint8_t *values;
} __attribute__((aligned(BLOCK_BYTES)));

struct walk {
    const struct thin_query *query;
    uint64_t blocks_left; /* a sound tree has each block only once */
    uint64_t next_chunk;
    uint64_t chunk_count;
};

static bool read_block(const struct thin_query *query, uint64_t number, uint32_t salt, uint8_t *block)
{
    if (!task_tick(query->task, query->error))
        return false;
    if (now_seconds() > query->deadline_seconds)
        return doubt(query->error, "its pool's metadata takes longer to read than its data would");
    if (number > UINT32_MAX ||
        pread(query->fd, block, BLOCK_BYTES, (off_t)(number * BLOCK_BYTES)) != BLOCK_BYTES)
        return doubt(query->error, "block %" PRIu64 " of its pool's metadata cannot be read", number);

    const uint32_t checksum = ~crc32c(block + BLOCK_FLAGS, BLOCK_BYTES - BLOCK_FLAGS) ^ salt;

    if (load_u32(block + BLOCK_CHECKSUM) != checksum || load_u64(block + BLOCK_NUMBER) != number)
        return doubt(query->error, "block %" PRIu64 " of its pool's metadata is damaged", number);
    return true;
}

static bool read_node(const struct thin_query *query, uint64_t number, struct node *node)
{
    if (!read_block(query, number, NODE_SALT, node->bytes))
        return false;

    const uint32_t flags = load_u32(node->bytes + BLOCK_FLAGS);
    const uint64_t capacity = load_u32(node->bytes + NODE_CAPACITY);

    node->is_leaf = flags == NODE_IS_LEAF;
    node->count = load_u32(node->bytes + NODE_COUNT);
    node->value_bytes = load_u32(node->bytes + NODE_VALUE_BYTES);
    if ((flags != NODE_IS_LEAF && flags != NODE_IS_INTERNAL) || node->count > capacity ||
        node->value_bytes < sizeof(uint64_t) || node->value_bytes > BLOCK_BYTES ||
        NODE_KEYS + capacity * (KEY_BYTES + node->value_bytes) > BLOCK_BYTES)
        return doubt(query->error, "block %" PRIu64 " of its pool's metadata is no node of a tree", number);
    node->values = node->bytes + NODE_KEYS + capacity * KEY_BYTES;
    return true;
}

static uint64_t key_at(const struct node *node, size_t index)
{
    return load_u64(node->bytes + NODE_KEYS + index * KEY_BYTES);
}

/* The first word of a value: a block's number, or in a volume's details, its count of mapped chunks. */
static uint64_t value_at(const struct node *node, size_t index)
{
    return load_u64(node->values + index * node->value_bytes);
}

static bool look_up_volume(const struct thin_query *query, uint64_t root, uint64_t *value)
{
    struct node node;

    *value = root;
    for (int depth = 0; depth < DEPTH_MAX; depth++) {
        size_t not_above = 0;

        if (!read_node(query, *value, &node))
            return false;
        while (not_above < node.count && key_at(&node, not_above) <= query->volume_id)
            not_above++;
        if (not_above == 0 || (node.is_leaf && key_at(&node, not_above - 1) != query->volume_id))
            break;
        *value = value_at(&node, not_above - 1);
        if (node.is_leaf)
            return true;
    }
    return doubt(query->error, "its pool's metadata does not have it");
}

static bool add_chunk(struct walk *walk, uint64_t chunk)
{
    const struct thin_query *query = walk->query;

    if (chunk < walk->next_chunk || chunk >= DISK_BYTES_MAX / query->chunk_bytes)
        return doubt(query->error, "its mappings in the pool are out of order");
    walk->next_chunk = chunk + 1;
    walk->chunk_count++;
    return query->add(query->context,
                      (struct range){chunk * query->chunk_bytes, (chunk + 1) * query->chunk_bytes});
}

// NOLINTNEXTLINE(misc-no-recursion): down a tree, to DEPTH_MAX
static bool walk_node(struct walk *walk, uint64_t number, int depth)
{
    struct node node;

    if (depth == DEPTH_MAX || walk->blocks_left-- == 0)
        return doubt(walk->query->error, "its mappings in the pool form no tree");
    if (!read_node(walk->query, number, &node))
        return false;
    for (size_t i = 0; i < node.count; i++) {
        if (node.is_leaf && !add_chunk(walk, key_at(&node, i)))
            return false;
        if (!node.is_leaf && !walk_node(walk, value_at(&node, i), depth + 1))
            return false;
    }
    return true;
}

/* Until the pool's own superblock points to the snapshot, its block may still hold an older one. The pool
 * rewrites that superblock at any time, so a read may be torn. */
static bool check_committed(const struct thin_query *query)
{
    uint8_t super[BLOCK_BYTES] __attribute__((aligned(BLOCK_BYTES)));

    for (int reads = 1; !read_block(query, 0, SUPERBLOCK_SALT, super); reads++) {
        if (reads == SUPERBLOCK_READS)
            return false;
    }
    if (load_u64(super + SUPER_SNAPSHOT) != query->snapshot_block)
        return doubt(query->error, "its pool has not written the metadata snapshot");
    return true;
}

static bool check_superblock(const struct thin_query *query, const uint8_t *super)
{
    if (load_u64(super + SUPER_MAGIC) != MAGIC || load_u32(super + SUPER_VERSION) > VERSION_MAX ||
        load_u32(super + SUPER_READ_ONLY_FEATURES) != 0 || load_u32(super + SUPER_INCOMPATIBLE_FEATURES) != 0)
        return doubt(query->error, "its pool's metadata has an unknown format");
    if (load_u32(super + SUPER_CHUNK_SECTORS) * SECTOR_BYTES != query->chunk_bytes)
        return doubt(query->error, "its pool's metadata has another chunk size than the pool");
    return true;
}

bool thin_metadata_list(const struct thin_query *query)
{
    uint8_t super[BLOCK_BYTES] __attribute__((aligned(BLOCK_BYTES)));
    uint8_t again[BLOCK_BYTES] __attribute__((aligned(BLOCK_BYTES)));
    struct walk walk = {.query = query};
    uint64_t counted_chunks = 0;
    uint64_t root = 0;

    if (!check_committed(query) || !read_block(query, query->snapshot_block, SUPERBLOCK_SALT, super) ||
        !check_superblock(query, super))
        return false;
    if (!look_up_volume(query, load_u64(super + SUPER_DETAILS_ROOT), &counted_chunks) ||
        !look_up_volume(query, load_u64(super + SUPER_MAPPING_ROOT), &root))
        return false;

    walk.blocks_left = (uint64_t)lseek(query->fd, 0, SEEK_END) / BLOCK_BYTES;
    if (!walk_node(&walk, root, 0))
        return false;
    if (walk.chunk_count != counted_chunks)
        return doubt(query->error, "its mappings in the pool contradict their count");
    if (!read_block(query, query->snapshot_block, SUPERBLOCK_SALT, again))
        return false;
    if (memcmp(super, again, BLOCK_BYTES) != 0)
        return doubt(query->error, "another program has replaced its pool's metadata snapshot");
    return true;
}
