#include "image/merger.h"

#include "image/merge_plan.h"

#include <inttypes.h>

enum {
    LEAF_EXTENTS_MAX = LEAF_BYTES / SECTOR_BYTES
};

/* The record that lists a merged leaf. */
struct origin {
    const struct image_layer *layer;
    uint64_t position;
    bool needs_other_images; /* for its unchanged pages */
    bool is_stale; /* in a salvage: intact, except that some pages may be older than they should be */
};

/* What merger_load leaves for the expanding of one batch. */
struct slot {
    struct merge_plan *plan;
    uint64_t shift_bytes;
    struct origin origins[BATCH_LEAVES_MAX];
    struct range lost[BATCH_LEAVES_MAX]; /* `lost` and `scratch` are for a salvage */
    struct extent scratch[BATCH_EXTENTS_MAX];
};

struct merger {
    struct chain *chain;
    struct codec *codec;
    struct fingerprinter *fingerprinter; /* only for a chain that has a floor and fingerprints */
    const struct disk *disk;
    uint64_t stored_bytes; /* of the batch that is being loaded */
    uint32_t slot_count;
    struct slot slots[];
};

/* Where the data of one leaf lies. */
struct leaf_pieces {
    struct piece list[LEAF_PAGES];
    size_t count;
    bool is_on_floor[LEAF_PAGES]; /* the page lies in an image that was not opened */
};

DEFINE_CLEANUP(merger_free, struct merger)

struct merger *merger_new(struct chain *chain, struct codec *codec, uint32_t slots, struct error *error)
{
    CLEANUP(merger_freep)
    struct merger *merger = allocate(1, sizeof *merger + slots * sizeof(struct slot), error);

    if (merger == NULL)
        return NULL;
    merger->chain = chain;
    merger->codec = codec;
    merger->disk = &chain->layers[0]->header->disk;
    merger->slot_count = slots;
    if (codec != NULL && chain->floor != NULL && chain->fingerprint_key != NULL) {
        merger->fingerprinter = fingerprinter_new(chain->fingerprint_key, slots, error);
        if (merger->fingerprinter == NULL)
            return NULL;
    }
    for (uint32_t i = 0; i < slots; i++) {
        merger->slots[i].plan = merge_plan_new(error);
        if (merger->slots[i].plan == NULL)
            return NULL;
    }
    return TAKE(merger);
}

void merger_free(struct merger *merger)
{
    if (merger == NULL)
        return;
    for (uint32_t i = 0; i < merger->slot_count; i++)
        merge_plan_free(merger->slots[i].plan);
    fingerprinter_free(merger->fingerprinter);
    free(merger);
}

/* Adds the pages from `start` on that one run of the layer holds, up to `limit`; or else one page of zeros.
 * Neighbouring pages of zeros become one piece, since only a whole block has metadata to clear. */
static uint64_t add_piece(struct leaf_pieces *pieces, struct image_layer *layer, uint64_t start,
                          uint64_t limit)
{
    const struct run *run = batch_run_at(&layer->table, start);
    const uint64_t end = min_u64(run != NULL ? run->start + run->length : start + PAGE_BYTES, limit);
    struct piece *last = pieces->count > 0 ? &pieces->list[pieces->count - 1] : NULL;

    if (run == NULL && last != NULL && last->run == NULL && last->range.end == start)
        last->range.end = end;
    else
        pieces->list[pieces->count++] = (struct piece){{start, end}, layer, run};
    return end;
}

/* `layer` is the newest one that lists the leaf. */
static bool find_pieces(struct merger *merger, struct image_layer *layer, struct range leaf,
                        struct leaf_pieces *pieces, struct error *error)
{
    pieces->count = 0;
    for (uint64_t at = leaf.start; at < leaf.end;) {
        if (layer_extent_at(layer, at)->kind == EXTENT_UNCHANGED) {
            uint64_t end = 0;
            struct image_layer *below = chain_resolve(merger->chain, at, PAGE_BYTES, &end, error);

            if (below == NULL)
                return false;
            if (below == merger->chain->floor) {
                pieces->is_on_floor[(at - leaf.start) / PAGE_BYTES] = true;
                at += PAGE_BYTES;
            } else {
                at = add_piece(pieces, below, at, min_u64(end, leaf.end));
            }
        } else if (batch_run_at(&layer->table, at) != NULL) {
            at = add_piece(pieces, layer, at, leaf.end);
        } else {
            at += PAGE_BYTES;
        }
    }
    return true;
}

/* `pieces` is NULL for a step that lists no leaf. */
static bool has_room(const struct merger *merger, const struct batch *batch, const struct leaf_pieces *pieces)
{
    /* A salvage may need two more extents for each leaf that it makes unreadable. */
    if (batch->extent_count + LEAF_EXTENTS_MAX + 2 * (size_t)BATCH_LEAVES_MAX > BATCH_EXTENTS_MAX)
        return false;
    if (pieces == NULL || batch->leaf_count == 0)
        return true;
    if (merger->stored_bytes + LEAF_BYTES > BATCH_DATA_BYTES || batch->leaf_count == BATCH_LEAVES_MAX)
        return false;
    if (merger->codec == NULL)
        return true;
    return merge_plan_has_room(merger->slots[batch->slot].plan, merger->stored_bytes, pieces->list,
                               pieces->count);
}

static void take_fingerprints(struct leaf *leaf, const struct piece *piece)
{
    const struct leaf *stored = piece->run != NULL ? batch_leaf_at(&piece->layer->table, leaf->start) : NULL;

    for (uint64_t at = piece->range.start; stored != NULL && at < piece->range.end; at += PAGE_BYTES) {
        const size_t page = (at - leaf->start) / PAGE_BYTES;

        leaf->fingerprints[page] =
            piece->layer->has_fingerprints ? stored->fingerprints[page] : FINGERPRINT_UNKNOWN;
    }
}

/* A patched leaf fails its digest if a record below it is lost, since older pages then show through. They are
 * worth more than zeros, and the range is listed as lost in any case. The records' checksums stand in for the
 * digest. */
static bool judge_stale(const struct chain *chain, uint64_t start, const struct leaf_pieces *pieces,
                        bool *is_stale, struct error *error)
{
    *is_stale = false;
    for (size_t i = 0; i < chain->layer_count; i++)
        *is_stale |= chain->layers[i]->bridged.start <= start && start < chain->layers[i]->bridged.end;
    for (size_t i = 0; *is_stale && i < pieces->count; i++) {
        if (pieces->list[i].run != NULL && !layer_check_record(pieces->list[i].layer, is_stale, error))
            return false;
    }
    return true;
}

static bool take_leaf(struct merger *merger, struct batch *batch, const struct image_layer *layer,
                      uint64_t start, const struct leaf_pieces *pieces, struct error *error)
{
    struct slot *slot = merger->codec != NULL ? &merger->slots[batch->slot] : NULL;
    struct origin origin = {layer, layer->table.image_position, false, false};
    struct leaf *leaf = &batch->leaves[batch->leaf_count];

    *leaf = *batch_leaf_at(&layer->table, start);
    for (const struct piece *piece = pieces->list; piece < pieces->list + pieces->count; piece++) {
        merger->stored_bytes += piece->range.end - piece->range.start;
        origin.needs_other_images |= piece->layer->input != layer->input;
        take_fingerprints(leaf, piece);
        if (slot != NULL && !merge_plan_add(slot->plan, piece, error))
            return false;
    }
    if (leaf->is_patched && input_is_salvaged(layer->input) &&
        !judge_stale(merger->chain, start, pieces, &origin.is_stale, error))
        return false;
    if (slot != NULL)
        slot->origins[batch->leaf_count] = origin;
    batch->leaf_count++;
    return true;
}

/* Extends the batch up to `end`, with the pages that a patched leaf leaves unchanged. */
static void append_pages_from_below(struct batch *batch, const struct leaf_pieces *pieces, uint64_t end)
{
    for (uint64_t at = batch->range.end; at < end; at += PAGE_BYTES)
        batch_append(batch,
                     pieces->is_on_floor[at % LEAF_BYTES / PAGE_BYTES] ? EXTENT_UNCHANGED : EXTENT_DATA,
                     min_u64(at + PAGE_BYTES, end));
}

/* Adds one leaf to the batch, or all the leaves up to `end` that a single extent without data covers. Sets
 * *is_full instead if they do not fit. */
static bool take_step(struct merger *merger, struct batch *batch, uint64_t end, bool *is_full,
                      struct error *error)
{
    const uint64_t start = batch->range.end;
    uint64_t limit = 0;
    struct image_layer *layer = chain_resolve(merger->chain, start, LEAF_BYTES, &limit, error);

    if (layer == NULL)
        return false;
    limit = min_u64(limit, end);

    const struct extent *extent = layer_extent_at(layer, start);
    const bool has_data = batch_leaf_at(&layer->table, start) != NULL;
    struct range step = {start, min_u64(start + LEAF_BYTES, limit)};
    struct leaf_pieces pieces = {0};

    if (!has_data)
        step.end = max_u64(step.end, extent->end >= limit ? limit : align_down(extent->end, LEAF_BYTES));
    if (step.end % LEAF_BYTES != 0 && step.end != merger->disk->size_bytes)
        return format_damaged(error, input_name(layer->input), layer->table.image_position,
                              "it ends inside a leaf that its child leaves unchanged");
    if (has_data && !find_pieces(merger, layer, step, &pieces, error))
        return false;
    *is_full = !has_room(merger, batch, has_data ? &pieces : NULL);
    if (*is_full)
        return true;

    for (; batch->range.end < step.end; extent++) {
        if (has_data && extent->kind == EXTENT_UNCHANGED)
            append_pages_from_below(batch, &pieces, min_u64(extent->end, step.end));
        else
            batch_append(batch, extent->kind, min_u64(extent->end, step.end));
    }
    if (!has_data)
        return true;
    return take_leaf(merger, batch, layer, start, &pieces, error);
}

bool merger_load(struct merger *merger, struct batch *batch, const struct range *ranges, size_t count,
                 struct deferred_copies *copies, struct error *error)
{
    bool is_full = false;

    if (merger->codec != NULL)
        merge_plan_begin(merger->slots[batch->slot].plan, batch, copies);
    merger->stored_bytes = 0;
    batch_reset(batch, ranges[0].start);
    batch->pass = 0;
    batch->payload.block_size = merger->disk->block_size;
    batch->payload.metadata_size = merger->disk->metadata_size;

    for (size_t i = 0; i < count && !is_full; i++) {
        const uint64_t end = min_u64(ranges[i].end, merger->disk->size_bytes);

        batch_append(batch, EXTENT_UNCHANGED, ranges[i].start);
        while (!is_full && batch->range.end < end) {
            if (!take_step(merger, batch, end, &is_full, error))
                return false;
        }
    }
    if (!batch_lay_out(batch, PAGE_BYTES))
        return fail(error, NSCLONE_FAILED, "internal error: a merged batch overflowed");
    return true;
}

void merger_shift(struct merger *merger, struct batch *batch, uint64_t bytes)
{
    merger->slots[batch->slot].shift_bytes = bytes;
    merge_plan_shift(merger->slots[batch->slot].plan, bytes);
}

/* A leaf that needs pages from the floor stays patched, so its digest cannot check it. */
static bool check_pages(struct merger *merger, uint32_t thread, struct batch *batch, size_t index,
                        bool *is_intact, struct error *error)
{
    const struct leaf *leaf = &batch->leaves[index];
    const struct leaf stored = *leaf;

    *is_intact = true;
    if (merger->fingerprinter == NULL)
        return true;
    if (!fingerprint_leaf(merger->fingerprinter, thread, batch, index, error))
        return false;
    for (size_t page = 0; page < LEAF_PAGES; page++) {
        if (stored.fingerprints[page] > FINGERPRINT_UNKNOWN)
            *is_intact &= stored.fingerprints[page] == leaf->fingerprints[page];
    }
    return true;
}

bool merger_expand(struct merger *merger, uint32_t thread, struct batch *batch, bool intact[BATCH_LEAVES_MAX],
                   struct error *error)
{
    if (!merge_plan_expand(merger->slots[batch->slot].plan, merger->codec, thread, error) ||
        !codec_check_leaves(merger->codec, thread, batch, intact, error))
        return false;
    for (size_t i = 0; i < batch->leaf_count; i++) {
        const struct leaf *leaf = &batch->leaves[i];

        if (leaf->is_patched && !leaf->is_unwanted &&
            !check_pages(merger, thread, batch, i, &intact[i], error))
            return false;
    }
    return true;
}

bool merger_report_damage(const struct merger *merger, const struct batch *batch, size_t leaf,
                          struct error *error)
{
    const struct origin *origin = &merger->slots[batch->slot].origins[leaf];
    const char *name = input_name(origin->layer->input);

    if (!origin->needs_other_images)
        return format_damaged(error, name, origin->position, "a record's data does not match its digests");
    return fail(error, NSCLONE_DAMAGED,
                "%s or one of its ancestors is damaged: the pages that they hold for offset %" PRIu64
                " do not match its digests; `nsclone verify` names any file that fails its own checks. Use "
                "another copy of that, or restore --salvage",
                name, batch->leaves[leaf].start + merger->slots[batch->slot].shift_bytes);
}

bool merger_assemble(void *worker, uint32_t thread, struct batch *batch, struct error *error)
{
    struct merger *merger = worker;
    struct slot *slot = &merger->slots[batch->slot];
    bool intact[BATCH_LEAVES_MAX];
    size_t lost_count = 0;
    bool has_stale = false;

    if (!merger_expand(merger, thread, batch, intact, error))
        return false;
    for (size_t leaf = 0; leaf < batch->leaf_count; leaf++) {
        if (intact[leaf])
            continue;
        if (!input_is_salvaged(slot->origins[leaf].layer->input))
            return merger_report_damage(merger, batch, leaf, error);
        if (slot->origins[leaf].is_stale)
            has_stale = true;
        else
            slot->lost[lost_count++] = batch_leaf_range(batch, &batch->leaves[leaf]);
    }
    if (has_stale && !codec_digest(merger->codec, thread, batch, error))
        return false;
    if (lost_count > 0)
        batch_replace(batch, slot->lost, lost_count, EXTENT_UNREADABLE, slot->scratch);
    return true;
}
