#include "digest/leaf_digests.h"

#include "base/bytes.h"

static uint64_t *mask_for(struct leaf_digest *leaf, enum extent_kind kind)
{
    if (kind == EXTENT_HOLE)
        return leaf->holes;
    return kind == EXTENT_UNREADABLE ? leaf->unreadable : NULL;
}

/* Sectors past the end of the disk get the same bits as its last sector. */
static void describe_leaf(struct leaf_walk *walk, struct leaf_digest *leaf)
{
    const struct batch *batch = walk->batch;
    const uint64_t start = leaf->range.start;

    for (size_t i = walk->extent; i < batch->extent_count && batch->extents[i].start < leaf->range.end; i++) {
        const struct extent *extent = &batch->extents[i];
        const uint64_t end = extent->end < leaf->range.end ? extent->end : start + LEAF_BYTES;
        uint64_t *mask = mask_for(leaf, extent->kind);

        for (uint64_t at = max_u64(extent->start, start); mask != NULL && at < end; at += SECTOR_BYTES)
            mask[(at - start) / SECTOR_BYTES / 64] |= UINT64_C(1) << (at - start) / SECTOR_BYTES % 64;
    }
    if (walk->leaf < batch->leaf_count && batch->leaves[walk->leaf].start == start) {
        const struct leaf *listed = &batch->leaves[walk->leaf++];

        memcpy(leaf->digest, listed->digest, DIGEST_BYTES);
        memcpy(leaf->fingerprints, listed->fingerprints, sizeof leaf->fingerprints);
    }
}

bool leaf_walk_next(struct leaf_walk *walk, struct leaf_digest *leaf)
{
    const struct batch *batch = walk->batch;

    walk->position = max_u64(walk->position, batch->range.start);
    for (; walk->extent < batch->extent_count; walk->extent++) {
        const struct extent *extent = &batch->extents[walk->extent];
        const uint64_t whole_end =
            extent->end == batch->range.end ? extent->end : align_down(extent->end, LEAF_BYTES);

        if (extent->kind == EXTENT_UNCHANGED)
            walk->position = max_u64(walk->position, whole_end);
        if (extent->end <= walk->position)
            continue;

        *leaf = (struct leaf_digest){
            .range = {walk->position, min_u64(walk->position + LEAF_BYTES, batch->range.end)}};
        describe_leaf(walk, leaf);
        if (extent->kind != EXTENT_DATA)
            leaf->range.end = max_u64(leaf->range.end, whole_end);
        walk->position = leaf->range.end;
        return true;
    }
    return false;
}

bool leaf_has_unreadable(const struct leaf_digest *leaf)
{
    return !is_zero((const uint8_t *)leaf->unreadable, sizeof leaf->unreadable);
}
