#include "base/batch.h"

#include "base/bytes.h"

#include <assert.h>
#include <string.h>

#define BUFFERS_BYTES (2 * BATCH_DATA_BYTES + BATCH_CODED_BYTES) /* data, metadata and frames */

struct batch *batch_new(struct error *error)
{
    CLEANUP(freep) struct batch *batch = allocate(1, sizeof *batch, error);

    if (batch == NULL)
        return NULL;
    batch->payload.data = buffer_new_inherited(BUFFERS_BYTES, error);
    if (batch->payload.data == NULL)
        return NULL;
    batch->payload.metadata = batch->payload.data + BATCH_DATA_BYTES;
    batch->coded = batch->payload.metadata + BATCH_DATA_BYTES;
    return TAKE(batch);
}

void batch_free(struct batch *batch)
{
    if (batch != NULL)
        buffer_free(batch->payload.data, BUFFERS_BYTES);
    free(batch);
}

void batch_reset(struct batch *batch, uint64_t start)
{
    batch->range = (struct range){start, start};
    batch->extent_count = 0;
    batch->run_count = 0;
    batch->leaf_count = 0;
    batch->frame_count = 0;
    batch->metadata_frame_bytes = 0;
    batch->coded_crc = 0;
}

void batch_append(struct batch *batch, enum extent_kind kind, uint64_t end)
{
    if (end == batch->range.end)
        return;
    if (batch->extent_count == 0 || batch->extents[batch->extent_count - 1].kind != kind) {
        assert(batch->extent_count < BATCH_EXTENTS_MAX);
        batch->extents[batch->extent_count++] = (struct extent){.start = batch->range.end, .kind = kind};
    }
    batch->extents[batch->extent_count - 1].end = end;
    batch->range.end = end;
}

static bool add_leaf(struct batch *batch, uint64_t start, bool is_patched)
{
    if (batch->leaf_count == 0 || batch->leaves[batch->leaf_count - 1].start != start) {
        if (batch->leaf_count == BATCH_LEAVES_MAX)
            return false;
        batch->leaves[batch->leaf_count].start = start;
        batch->leaves[batch->leaf_count].is_unwanted = false;
        batch->leaves[batch->leaf_count++].is_patched = false;
    }
    batch->leaves[batch->leaf_count - 1].is_patched |= is_patched;
    return true;
}

static bool add_leaves(struct batch *batch, const struct extent *data)
{
    for (uint64_t at = align_down(data->start, LEAF_BYTES); at < data->end; at += LEAF_BYTES) {
        if (!add_leaf(batch, at, false))
            return false;
    }
    return true;
}

/* A leaf is patched if an unchanged extent starts or ends inside it. */
static bool add_patched_leaves(struct batch *batch, const struct extent *unchanged)
{
    const uint64_t edges[] = {unchanged->start, unchanged->end};

    for (size_t i = 0; i < COUNT_OF(edges); i++) {
        const bool is_inside_leaf = edges[i] % LEAF_BYTES != 0 && edges[i] != batch->range.end;

        if (is_inside_leaf && !add_leaf(batch, align_down(edges[i], LEAF_BYTES), true))
            return false;
    }
    return true;
}

static bool add_to_runs(struct batch *batch, struct extent *extent, uint64_t unit_bytes)
{
    const uint64_t start = align_down(extent->start, unit_bytes);
    const uint64_t end = min_u64(align_up(extent->end, unit_bytes), batch->range.end);
    const size_t stored = batch_stored_bytes(batch);
    struct run *run = batch->run_count > 0 ? &batch->runs[batch->run_count - 1] : NULL;

    if (run == NULL || start > run->start + run->length) {
        if (stored == BATCH_DATA_BYTES)
            return false;
        run = &batch->runs[batch->run_count++];
        *run = (struct run){.start = start, .position = (uint32_t)stored};
    }
    if (end - run->start > BATCH_DATA_BYTES - run->position)
        return false;
    run->length = (uint32_t)(end - run->start);
    extent->position = run->position + (uint32_t)(extent->start - run->start);
    return true;
}

bool batch_lay_out(struct batch *batch, uint64_t unit_bytes)
{
    batch->run_count = 0;
    batch->leaf_count = 0;
    for (size_t i = 0; i < batch->extent_count; i++) {
        struct extent *extent = &batch->extents[i];

        if (extent->kind == EXTENT_DATA &&
            (!add_to_runs(batch, extent, unit_bytes) || !add_leaves(batch, extent)))
            return false;
        if (extent->kind == EXTENT_UNCHANGED && !add_patched_leaves(batch, extent))
            return false;
    }
    return true;
}

size_t batch_stored_bytes(const struct batch *batch)
{
    if (batch->run_count == 0)
        return 0;
    return batch->runs[batch->run_count - 1].position + batch->runs[batch->run_count - 1].length;
}

uint64_t batch_coded_bytes(const struct batch *batch)
{
    uint64_t bytes = batch->metadata_frame_bytes;

    for (size_t i = 0; i < batch->frame_count; i++)
        bytes += batch->frames[i].coded_bytes;
    return bytes;
}

const struct run *batch_run_at(const struct batch *batch, uint64_t offset)
{
    for (size_t low = 0, high = batch->run_count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        const struct run *run = &batch->runs[middle];

        if (offset < run->start)
            high = middle;
        else if (offset - run->start >= run->length)
            low = middle + 1;
        else
            return run;
    }
    return NULL;
}

struct payload batch_at(const struct batch *batch, uint64_t offset)
{
    const struct run *run = batch_run_at(batch, offset);

    return run != NULL ? payload_after(batch->payload, run->position + (offset - run->start)) : NO_PAYLOAD;
}

uint64_t batch_bytes_of(const struct batch *batch, enum extent_kind kind)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < batch->extent_count; i++) {
        if (batch->extents[i].kind == kind)
            bytes += batch->extents[i].end - batch->extents[i].start;
    }
    return bytes;
}

bool batch_has_patches(const struct batch *batch)
{
    for (size_t i = 0; i < batch->leaf_count; i++) {
        if (batch->leaves[i].is_patched)
            return true;
    }
    return false;
}

size_t batch_extent_at(const struct batch *batch, uint64_t offset)
{
    size_t low = 0;

    assert(batch->range.start <= offset && offset < batch->range.end);
    for (size_t high = batch->extent_count; low < high;) {
        const size_t middle = low + (high - low) / 2;

        if (batch->extents[middle].end <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct leaf *batch_leaf_at(const struct batch *batch, uint64_t start)
{
    size_t low = 0;

    for (size_t high = batch->leaf_count; low < high;) {
        const size_t middle = low + (high - low) / 2;

        if (batch->leaves[middle].start < start)
            low = middle + 1;
        else
            high = middle;
    }
    return low < batch->leaf_count && batch->leaves[low].start == start ? &batch->leaves[low] : NULL;
}

struct range batch_leaf_range(const struct batch *batch, const struct leaf *leaf)
{
    return (struct range){leaf->start, min_u64(leaf->start + LEAF_BYTES, batch->range.end)};
}

/* Returns whether the bytes were zeros already. */
static bool clear(struct payload payload, size_t start, size_t end)
{
    const bool was_zero = payload_is_zero(payload_after(payload, start), end - start);

    if (!was_zero)
        payload_clear(payload_after(payload, start), end - start);
    return was_zero;
}

bool batch_clear_gaps(struct batch *batch)
{
    const size_t stored = batch_stored_bytes(batch);
    size_t covered = 0;
    bool were_zero = true;

    for (size_t i = 0; i < batch->extent_count; i++) {
        const struct extent *extent = &batch->extents[i];

        if (extent->kind != EXTENT_DATA)
            continue;
        were_zero &= clear(batch->payload, covered, extent->position);
        covered = extent->position + (extent->end - extent->start);
    }
    were_zero &= clear(batch->payload, covered, stored);
    clear(batch->payload, stored, align_up(stored, PAGE_BYTES));
    return were_zero;
}

void batch_repack(struct batch *batch, const struct extent *old)
{
    batch_lay_out(batch, PAGE_BYTES);
    for (size_t i = 0; i < batch->extent_count; i++) {
        const struct extent *extent = &batch->extents[i];

        if (extent->kind != EXTENT_DATA)
            continue;
        while (old->end < extent->end)
            old++;

        const size_t from = old->position + (extent->start - old->start);

        if (from != extent->position)
            payload_copy(payload_after(batch->payload, extent->position), payload_after(batch->payload, from),
                         extent->end - extent->start);
    }
    batch_clear_gaps(batch);
}

/* Removes each leaf that lies within one range. The caller's batch_lay_out then corrects `leaf_count`. */
static void drop_leaves(struct batch *batch, const struct range *ranges, size_t count)
{
    size_t kept = 0;

    for (size_t i = 0, next = 0; i < batch->leaf_count; i++) {
        const struct range leaf = batch_leaf_range(batch, &batch->leaves[i]);

        while (next < count && ranges[next].end < leaf.end)
            next++;
        if (next == count || leaf.start < ranges[next].start)
            batch->leaves[kept++] = batch->leaves[i];
    }
}

void batch_replace(struct batch *batch, const struct range *ranges, size_t count, enum extent_kind kind,
                   struct extent *scratch)
{
    const uint64_t end = batch->range.end;
    const struct extent *old = memcpy(scratch, batch->extents, batch->extent_count * sizeof *scratch);

    assert(kind != EXTENT_DATA);
    drop_leaves(batch, ranges, count);
    batch_reset(batch, batch->range.start);
    for (size_t next = 0; batch->range.end < end;) {
        while (old->end <= batch->range.end)
            old++;
        if (next < count && ranges[next].start == batch->range.end)
            batch_append(batch, kind, ranges[next++].end);
        else
            batch_append(batch, old->kind, min_u64(old->end, next < count ? ranges[next].start : end));
    }
    batch_repack(batch, scratch);
}

/* What remains lies at the same positions as before, so no data moves. */
void batch_truncate(struct batch *batch, uint64_t end)
{
    assert(end <= batch->range.end);
    batch->range.end = max_u64(end, batch->range.start);
    while (batch->extent_count > 0 && batch->extents[batch->extent_count - 1].start >= end)
        batch->extent_count--;
    if (batch->extent_count > 0)
        batch->extents[batch->extent_count - 1].end = end;
    batch_lay_out(batch, PAGE_BYTES);
}

void batch_shift(struct batch *batch, uint64_t bytes)
{
    assert(bytes % LEAF_BYTES == 0 && bytes <= batch->range.start);
    batch->range = (struct range){batch->range.start - bytes, batch->range.end - bytes};
    for (size_t i = 0; i < batch->extent_count; i++) {
        batch->extents[i].start -= bytes;
        batch->extents[i].end -= bytes;
    }
    for (size_t i = 0; i < batch->run_count; i++)
        batch->runs[i].start -= bytes;
    for (size_t i = 0; i < batch->leaf_count; i++)
        batch->leaves[i].start -= bytes;
}
