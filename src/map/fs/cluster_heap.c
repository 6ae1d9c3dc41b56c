#include "map/fs/cluster_heap.h"

#include "base/bytes.h"

enum {
    DEPTH_MAX = 256,
    MARKS_ABOVE_BAD = 8,
};

static uint64_t stored_bits(const struct cluster_heap *heap)
{
    return heap->entry_bits > 16 ? 32 : heap->entry_bits;
}

static uint32_t entry_mask(const struct cluster_heap *heap)
{
    return UINT32_MAX >> (32 - heap->entry_bits);
}

uint64_t heap_table_bytes(const struct cluster_heap *heap)
{
    return align_up(((uint64_t)heap->cluster_count + FIRST_CLUSTER) * stored_bits(heap), 8) / 8;
}

uint32_t heap_bad_mark(const struct cluster_heap *heap)
{
    return entry_mask(heap) - MARKS_ABOVE_BAD;
}

uint32_t heap_decode_entry(const struct cluster_heap *heap, const uint8_t *table, uint64_t index)
{
    const uint64_t bit = index * stored_bits(heap);
    const uint32_t word = heap->entry_bits > 16 ? load_u32(table + bit / 8) : load_u16(table + bit / 8);

    return word >> bit % 8 & entry_mask(heap);
}

static bool files_are_damaged(const struct cluster_heap *heap)
{
    return doubt(heap->query->error, "its files point to clusters that they cannot own; run %s",
                 heap->checker);
}

static bool next_in_chain(const struct cluster_heap *heap, uint32_t *cluster)
{
    const uint64_t even = align_down(*cluster, 2);
    uint8_t pair[2 * sizeof(uint32_t)];

    if (!query_read(heap->query, heap->table_offset + even * stored_bits(heap) / 8, pair, sizeof pair))
        return false;
    *cluster = heap_decode_entry(heap, pair, *cluster - even);
    return true;
}

static bool is_in_heap(const struct cluster_heap *heap, uint64_t first, uint64_t count)
{
    return first >= FIRST_CLUSTER && count <= heap->cluster_count &&
           first - FIRST_CLUSTER <= heap->cluster_count - count;
}

bool heap_for_each_cluster(struct cluster_heap *heap, struct allocation allocation,
                           bool (*visit)(void *context, uint64_t offset), void *context)
{
    uint32_t cluster = allocation.first;

    for (uint64_t count = 1;; count++) {
        if (!is_in_heap(heap, cluster, 1) || count > heap->cluster_count)
            return files_are_damaged(heap);
        if (!visit(context, heap->heap_offset + (cluster - FIRST_CLUSTER) * heap->cluster_bytes))
            return false;
        if (count == allocation.contiguous_count)
            return true;
        if (allocation.contiguous_count != 0)
            cluster++;
        else if (!next_in_chain(heap, &cluster))
            return false;
        else if (cluster > heap_bad_mark(heap))
            return true;
    }
}

/* The limit ends every loop of chains or of directories. */
static bool claim_run(struct cluster_heap *heap, uint64_t index, uint64_t count)
{
    const uint64_t ticks_before = heap->owned.count / KIB;

    tally_add(&heap->owned, index, count);
    if (heap->owned.count > heap->cluster_count)
        return files_are_damaged(heap);
    return heap->owned.count / KIB == ticks_before ||
           task_tick(heap->query->volume->task, heap->query->error);
}

static bool claim_cluster(void *context, uint64_t offset)
{
    struct cluster_heap *heap = context;

    return claim_run(heap, (offset - heap->heap_offset) / heap->cluster_bytes, 1);
}

bool heap_claim(struct cluster_heap *heap, struct allocation allocation)
{
    if (allocation.contiguous_count == 0)
        return heap_for_each_cluster(heap, allocation, claim_cluster, heap);
    if (!is_in_heap(heap, allocation.first, allocation.contiguous_count))
        return files_are_damaged(heap);
    return claim_run(heap, allocation.first - FIRST_CLUSTER, allocation.contiguous_count);
}

struct directory_walk {
    struct cluster_heap *heap;
    uint32_t state;
    bool has_ended;
};

/* An entry that starts with 0 ends the directory. */
static bool walk_entries(struct directory_walk *walk, struct range range)
{
    uint8_t entry[DIRECTORY_ENTRY_BYTES];

    for (uint64_t at = range.start; at < range.end && !walk->has_ended; at += sizeof entry) {
        if (!query_read(walk->heap->query, at, entry, sizeof entry))
            return false;
        walk->has_ended = entry[0] == 0;
        if (!walk->has_ended && !walk->heap->take_entry(walk->heap, entry, &walk->state))
            return false;
    }
    return true;
}

static bool walk_cluster(void *context, uint64_t offset)
{
    struct directory_walk *walk = context;

    return walk_entries(walk, (struct range){offset, offset + walk->heap->cluster_bytes});
}

bool heap_walk_directory(struct cluster_heap *heap, struct allocation allocation)
{
    if (heap->depth == DEPTH_MAX)
        return doubt(heap->query->error, "its directories are nested more than %d deep", DEPTH_MAX);
    if (!heap_claim(heap, allocation))
        return false;
    heap->depth++;

    const bool ok =
        heap_for_each_cluster(heap, allocation, walk_cluster, &(struct directory_walk){.heap = heap});

    heap->depth--;
    return ok;
}

bool heap_walk_fixed_directory(struct cluster_heap *heap, struct range range)
{
    return walk_entries(&(struct directory_walk){.heap = heap}, range);
}

bool heap_check_owned(const struct cluster_heap *heap, struct tally used)
{
    if (!tallies_agree(heap->owned, used))
        return doubt(heap->query->error, "its files contradict its list of free clusters; run %s",
                     heap->checker);
    return true;
}
