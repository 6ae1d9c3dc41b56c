/* Reads the trees of a btrfs that holds still. The superblock has the chunks in which the chunk tree lies,
 * and that tree has the chunks of everything else. The root tree points to the other trees. */
#include "base/bytes.h"
#include "base/container_of.h"
#include "map/fs/btrfs_checksum.h"
#include "map/fs/btrfs_chunks.h"

#include <inttypes.h>

#define SUPER_OFFSET (64 * KIB)
#define NODE_BYTES_MAX (64 * KIB)
#define HARMLESS_FLAGS (BTRFS_HEADER_FLAG_WRITTEN | BTRFS_HEADER_FLAG_RELOC | BTRFS_SUPER_FLAG_SEEDING)

enum {
    SUPER_BYTES = 4096,
    SUPER_FSID = 0x20,
    SUPER_FLAGS = 0x38,
    SUPER_MAGIC = 0x40,
    SUPER_GENERATION = 0x48,
    SUPER_ROOT = 0x50,
    SUPER_CHUNK_ROOT = 0x58,
    SUPER_LOG_ROOT = 0x60,
    SUPER_USED_BYTES = 0x78,
    SUPER_DEVICE_COUNT = 0x88,
    SUPER_NODE_BYTES = 0x94,
    SUPER_CHUNK_ARRAY_BYTES = 0xa0,
    SUPER_CHUNK_GENERATION = 0xa4,
    SUPER_READ_ONLY_FEATURES = 0xb4,
    SUPER_INCOMPATIBLE_FEATURES = 0xbc,
    SUPER_CHECKSUM_TYPE = 0xc4,
    SUPER_ROOT_LEVEL = 0xc6,
    SUPER_CHUNK_LEVEL = 0xc7,
    SUPER_METADATA_UUID = 0x23b,
    SUPER_CHUNK_ARRAY = 0x32b,
    CHUNK_ARRAY_BYTES_MAX = 2048,

    NODE_FSID = 0x20,
    NODE_ADDRESS = 0x30,
    NODE_GENERATION = 0x50,
    NODE_COUNT = 0x60,
    NODE_LEVEL = 0x64,
    NODE_HEADER_BYTES = 0x65,
    LEVELS_MAX = 8,

    /* An entry starts with a key. In a leaf, the offset and the length of its item follow. In a node above,
     * the child's address and generation do. */
    KEY_BYTES = 17,
    LEAF_ENTRY_BYTES = KEY_BYTES + 8,
    NODE_ENTRY_BYTES = KEY_BYTES + 16,
};

/* A node, as its parent describes it. */
struct node_pointer {
    uint64_t address;
    uint64_t generation;
    uint8_t level;
    bool has_keys;
    struct tree_key first_key;
    struct tree_key end_key; /* all keys of the node are below it */
};

struct disk_trees {
    struct btrfs_trees trees;
    struct fs_query *query;
    uint16_t checksum_type;
    uint8_t fsid[BTRFS_FSID_SIZE];
    struct chunks chunks;
    struct node_pointer
        roots[BLOCK_GROUP_TREE + 1];           /* by the number of the tree; the address is 0 until known */
    uint8_t nodes[LEVELS_MAX][NODE_BYTES_MAX]; /* the latest of each level */
};

static const struct tree_key no_end = {UINT64_MAX, UINT8_MAX, UINT64_MAX};

static struct tree_key load_key(const uint8_t *at)
{
    return (struct tree_key){load_u64(at), at[sizeof(uint64_t)], load_u64(at + sizeof(uint64_t) + 1)};
}

static bool node_is_damaged(const struct disk_trees *disk, uint64_t address)
{
    return doubt(disk->query->error, "its tree node at %" PRIu64 " is damaged; run btrfs check", address);
}

static bool keys_are_sound(const uint8_t *entries, size_t count, size_t entry_bytes,
                           const struct node_pointer *pointer)
{
    if (pointer->has_keys && (count == 0 || tree_key_compare(load_key(entries), pointer->first_key) != 0))
        return false;
    for (size_t i = 0; i < count; i++) {
        const struct tree_key next =
            i + 1 < count ? load_key(entries + (i + 1) * entry_bytes) : pointer->end_key;

        if (tree_key_compare(load_key(entries + i * entry_bytes), next) >= 0)
            return false;
    }
    return true;
}

static bool read_node(struct disk_trees *disk, const struct node_pointer *pointer)
{
    const uint64_t address = pointer->address;
    const uint32_t bytes = disk->trees.node_bytes;
    const size_t entry_bytes = pointer->level == 0 ? LEAF_ENTRY_BYTES : NODE_ENTRY_BYTES;
    const struct chunk *chunk = chunks_find(&disk->chunks, (struct range){address, address + bytes});

    if (chunk == NULL || pointer->level >= LEVELS_MAX)
        return node_is_damaged(disk, address);

    uint8_t *node = disk->nodes[pointer->level];

    if (!query_read(disk->query, chunk->places[0] + (address - chunk->logical.start), node, bytes))
        return false;

    const size_t count = load_u32(node + NODE_COUNT);

    if (!btrfs_checksum_matches(disk->checksum_type, node, bytes) ||
        memcmp(node + NODE_FSID, disk->fsid, sizeof disk->fsid) != 0 ||
        load_u64(node + NODE_ADDRESS) != address || load_u64(node + NODE_GENERATION) != pointer->generation ||
        node[NODE_LEVEL] != pointer->level || count > (bytes - NODE_HEADER_BYTES) / entry_bytes ||
        !keys_are_sound(node + NODE_HEADER_BYTES, count, entry_bytes, pointer))
        return node_is_damaged(disk, address);
    return true;
}

static bool search_leaf(const struct disk_trees *disk, uint64_t address, const struct tree_search *search)
{
    const uint8_t *entries = disk->nodes[0] + NODE_HEADER_BYTES;

    for (size_t i = 0; i < load_u32(disk->nodes[0] + NODE_COUNT); i++) {
        const uint8_t *entry = entries + i * LEAF_ENTRY_BYTES;
        const struct tree_key key = load_key(entry);
        const uint64_t offset = load_u32(entry + KEY_BYTES);
        const uint32_t bytes = load_u32(entry + KEY_BYTES + sizeof(uint32_t));

        if (offset + bytes > disk->trees.node_bytes - NODE_HEADER_BYTES)
            return node_is_damaged(disk, address);
        if (tree_key_compare(key, search->first) >= 0 && tree_key_compare(key, search->last) <= 0 &&
            !search->visit(search->context, &(struct tree_item){key, entries + offset, bytes}))
            return false;
    }
    return true;
}

// NOLINTNEXTLINE(misc-no-recursion): down a tree, to LEVELS_MAX
static bool search_node(struct disk_trees *disk, const struct node_pointer *pointer,
                        const struct tree_search *search)
{
    if (!read_node(disk, pointer))
        return false;
    if (pointer->level == 0)
        return search_leaf(disk, pointer->address, search);

    const uint8_t *node = disk->nodes[pointer->level];
    const size_t count = load_u32(node + NODE_COUNT);

    for (size_t i = 0; i < count; i++) {
        const uint8_t *entry = node + NODE_HEADER_BYTES + i * NODE_ENTRY_BYTES;
        const struct node_pointer child = {
            .address = load_u64(entry + KEY_BYTES),
            .generation = load_u64(entry + KEY_BYTES + sizeof(uint64_t)),
            .level = (uint8_t)(pointer->level - 1),
            .has_keys = true,
            .first_key = load_key(entry),
            .end_key = i + 1 < count ? load_key(entry + NODE_ENTRY_BYTES) : pointer->end_key,
        };

        if (tree_key_compare(child.end_key, search->first) > 0 &&
            tree_key_compare(child.first_key, search->last) <= 0 && !search_node(disk, &child, search))
            return false;
    }
    return true;
}

static bool take_root(void *context, const struct tree_item *item)
{
    struct disk_trees *disk = context;

    if (item->bytes <= offsetof(struct btrfs_root_item, level))
        return doubt(disk->query->error, "its root tree is damaged; run btrfs check");
    disk->roots[item->key.object] = (struct node_pointer){
        .address = load_u64(item->data + offsetof(struct btrfs_root_item, bytenr)),
        .generation = load_u64(item->data + offsetof(struct btrfs_root_item, generation)),
        .level = item->data[offsetof(struct btrfs_root_item, level)],
        .end_key = no_end,
    };
    return true;
}

static bool search_on_disk(struct btrfs_trees *trees, const struct tree_search *search)
{
    struct disk_trees *disk = container_of(trees, struct disk_trees, trees);
    const struct tree_key key = {search->tree, BTRFS_ROOT_ITEM_KEY, 0};
    const struct tree_search for_root = {BTRFS_ROOT_TREE_OBJECTID, key, key, take_root, disk};

    if (disk->roots[search->tree].address == 0 && !search_node(disk, &disk->roots[for_root.tree], &for_root))
        return false;
    return search_node(disk, &disk->roots[search->tree], search);
}

static bool load_chunks(struct disk_trees *disk, const uint8_t *super)
{
    const uint8_t *array = super + SUPER_CHUNK_ARRAY;
    const size_t array_bytes = min_u64(load_u32(super + SUPER_CHUNK_ARRAY_BYTES), CHUNK_ARRAY_BYTES_MAX);
    CLEANUP(chunks_close) struct chunks all = {0};

    for (size_t at = 0, item_bytes = 0; at + KEY_BYTES <= array_bytes; at += KEY_BYTES + item_bytes) {
        const struct tree_item item = {load_key(array + at), array + at + KEY_BYTES,
                                       array_bytes - at - KEY_BYTES};

        if (!chunks_add(&disk->chunks, &item, &item_bytes, disk->query->error))
            return false;
    }
    if (!chunks_load(&all, &disk->trees, disk->query->error))
        return false;
    chunks_close(&disk->chunks);
    disk->chunks = (struct chunks){TAKE(all.list), all.count};
    return true;
}

static bool check_superblock(const uint8_t *super, struct error *error)
{
    const uint16_t checksum_type = load_u16(super + SUPER_CHECKSUM_TYPE);
    const uint32_t node_bytes = load_u32(super + SUPER_NODE_BYTES);
    const uint64_t flags = load_u64(super + SUPER_FLAGS);

    if (!btrfs_checksum_check_type(checksum_type, error))
        return false;
    if (memcmp(super + SUPER_MAGIC, "_BHRfS_M", 8) != 0 ||
        !btrfs_checksum_matches(checksum_type, super, SUPER_BYTES) || node_bytes < PAGE_BYTES ||
        node_bytes > NODE_BYTES_MAX)
        return doubt(error, "its superblock is damaged; run btrfs check");
    if ((flags & ~HARMLESS_FLAGS) != 0)
        return doubt(error, "it has errors, or is being converted; run btrfs check");
    if (load_u64(super + SUPER_DEVICE_COUNT) != 1)
        return doubt(error, "it spans several devices");
    if (load_u64(super + SUPER_LOG_ROOT) != 0)
        return doubt(error, "its log needs replay");
    return true;
}

static void take_superblock(struct disk_trees *disk, const uint8_t *super)
{
    struct btrfs_trees *trees = &disk->trees;

    trees->incompatible_features = load_u64(super + SUPER_INCOMPATIBLE_FEATURES);
    trees->read_only_features = load_u64(super + SUPER_READ_ONLY_FEATURES);
    trees->node_bytes = load_u32(super + SUPER_NODE_BYTES);
    trees->used_bytes = load_u64(super + SUPER_USED_BYTES);

    const bool has_metadata_uuid = (trees->incompatible_features & BTRFS_FEATURE_INCOMPAT_METADATA_UUID) != 0;

    memcpy(disk->fsid, super + (has_metadata_uuid ? SUPER_METADATA_UUID : SUPER_FSID), sizeof disk->fsid);
    disk->checksum_type = load_u16(super + SUPER_CHECKSUM_TYPE);
    disk->roots[BTRFS_ROOT_TREE_OBJECTID] =
        (struct node_pointer){.address = load_u64(super + SUPER_ROOT),
                              .generation = load_u64(super + SUPER_GENERATION),
                              .level = super[SUPER_ROOT_LEVEL],
                              .end_key = no_end};
    disk->roots[BTRFS_CHUNK_TREE_OBJECTID] =
        (struct node_pointer){.address = load_u64(super + SUPER_CHUNK_ROOT),
                              .generation = load_u64(super + SUPER_CHUNK_GENERATION),
                              .level = super[SUPER_CHUNK_LEVEL],
                              .end_key = no_end};
}

static void close_on_disk(struct btrfs_trees *trees)
{
    struct disk_trees *disk = container_of(trees, struct disk_trees, trees);

    chunks_close(&disk->chunks);
    free(disk);
}

struct btrfs_trees *btrfs_trees_on_disk(struct fs_query *query)
{
    uint8_t super[SUPER_BYTES];

    if (!query_read(query, SUPER_OFFSET, super, sizeof super) || !check_superblock(super, query->error))
        return NULL;

    struct disk_trees *disk = allocate(1, sizeof *disk, query->error);

    if (disk == NULL)
        return NULL;
    disk->trees = (struct btrfs_trees){.search = search_on_disk, .close = close_on_disk, .holds_still = true};
    disk->query = query;
    take_superblock(disk, super);
    if (load_chunks(disk, super))
        return &disk->trees;
    close_on_disk(&disk->trees);
    return NULL;
}
