#include "map/fs/btrfs_chunks.h"

#include "base/bytes.h"

enum {
    CHUNKS_MAX = 1 << 19, /* chunks are up to 1 GiB each */
    STRIPES = offsetof(struct btrfs_chunk, stripe),
};

bool chunks_add(struct chunks *chunks, const struct tree_item *item, size_t *item_bytes, struct error *error)
{
    if (item->key.type != BTRFS_CHUNK_ITEM_KEY || item->bytes < sizeof(struct btrfs_chunk))
        return doubt(error, "its list of chunks is damaged; run btrfs check");

    const uint64_t start = item->key.offset;
    const uint64_t length = load_u64(item->data + offsetof(struct btrfs_chunk, length));
    const uint64_t profile =
        load_u64(item->data + offsetof(struct btrfs_chunk, type)) & ~BTRFS_BLOCK_GROUP_TYPE_MASK;
    const size_t count = load_u16(item->data + offsetof(struct btrfs_chunk, num_stripes));
    const size_t bytes = STRIPES + count * sizeof(struct btrfs_stripe);

    if (!(profile == 0 && count == 1) && !(profile == BTRFS_BLOCK_GROUP_DUP && count == 2))
        return doubt(error, "it has a profile other than single and DUP");
    if (item->bytes < bytes || length == 0 || length > DISK_BYTES_MAX || start > UINT64_MAX - length ||
        (chunks->count > 0 && start < chunks->list[chunks->count - 1].logical.end))
        return doubt(error, "its list of chunks is damaged; run btrfs check");
    if (chunks->count == CHUNKS_MAX)
        return doubt(error, "it has more than %d chunks", CHUNKS_MAX);

    struct chunk *chunk = APPEND(chunks->list, chunks->count, error);

    if (chunk == NULL)
        return false;
    *chunk = (struct chunk){.logical = {start, start + length}, .place_count = count};
    for (size_t i = 0; i < count; i++) {
        const uint8_t *stripe = item->data + STRIPES + i * sizeof(struct btrfs_stripe);

        chunk->places[i] = min_u64(load_u64(stripe + offsetof(struct btrfs_stripe, offset)), DISK_BYTES_MAX);
    }
    if (item_bytes != NULL)
        *item_bytes = bytes;
    return true;
}

struct loading {
    struct chunks *chunks;
    struct error *error;
};

static bool take_chunk(void *context, const struct tree_item *item)
{
    const struct loading *loading = context;

    return chunks_add(loading->chunks, item, NULL, loading->error);
}

bool chunks_load(struct chunks *chunks, struct btrfs_trees *trees, struct error *error)
{
    const struct tree_search search = {
        .tree = BTRFS_CHUNK_TREE_OBJECTID,
        .first = {BTRFS_FIRST_CHUNK_TREE_OBJECTID, BTRFS_CHUNK_ITEM_KEY, 0},
        .last = {BTRFS_FIRST_CHUNK_TREE_OBJECTID, BTRFS_CHUNK_ITEM_KEY, UINT64_MAX},
        .visit = take_chunk,
        .context = &(struct loading){chunks, error},
    };

    return trees->search(trees, &search);
}

const struct chunk *chunks_find(const struct chunks *chunks, struct range logical)
{
    size_t low = 0;

    for (size_t high = chunks->count; low < high;) {
        const size_t middle = low + (high - low) / 2;

        if (chunks->list[middle].logical.end <= logical.start)
            low = middle + 1;
        else
            high = middle;
    }
    if (low == chunks->count || logical.start < chunks->list[low].logical.start ||
        logical.end > chunks->list[low].logical.end)
        return NULL;
    return &chunks->list[low];
}

void chunks_close(struct chunks *chunks)
{
    free(TAKE(chunks->list));
    chunks->count = 0;
}
