#include "source/first_changes.h"

#include "base/bytes.h"

#include <inttypes.h>
#include <string.h>

enum {
    STEPS_A_TICK = 4096
};

DEFINE_CLEANUP(first_changes_free, struct first_changes)

static bool add_range(struct extent_list *list, struct range range, struct error *error)
{
    return range.start >= range.end ||
           extent_list_add(list, (struct listed_extent){range.start, range.end, EXTENT_DATA}, error);
}

static struct map *open_list(struct extent_list *list, struct error *error)
{
    extent_list_rewind(list);
    return map_from_list(list, error);
}

/* Widens the map's ranges to multiples of `unit`, but not past the end of the disk. */
static bool list_map(const struct passes *passes, struct map *map, uint64_t unit, struct extent_list *list,
                     struct error *error)
{
    uint64_t reached = 0;
    struct range range;

    for (uint64_t steps = 1; map_next(map, &range, error); steps++) {
        if (range.start == range.end)
            return true;
        range = (struct range){max_u64(align_down(range.start, unit), reached),
                               min_u64(align_up(range.end, unit), passes->result.size_bytes)};
        reached = range.end;
        if (!add_range(list, range, error) ||
            (steps % STEPS_A_TICK == 0 && !task_tick(passes->source->task, error)))
            return false;
    }
    return false;
}

/* Walks the map's ranges beside the parent's leaves. */
struct comparison {
    struct map *map;
    struct range mapped; /* the latest range */
    struct extent_list *remapped;
};

/* Lists the parts of a range that the parent has as holes while the map has them, or the reverse. */
static bool compare_range(struct comparison *comparison, struct range range, bool is_hole,
                          struct error *error)
{
    struct range *mapped = &comparison->mapped;

    for (uint64_t at = range.start; at < range.end;) {
        while (mapped->end <= at) {
            if (!map_next(comparison->map, mapped, error))
                return false;
            if (mapped->start == mapped->end)
                *mapped = (struct range){UINT64_MAX, UINT64_MAX};
        }

        const bool is_mapped = mapped->start <= at;
        const uint64_t end = min_u64(is_mapped ? mapped->end : mapped->start, range.end);

        if (is_mapped == is_hole && !add_range(comparison->remapped, (struct range){at, end}, error))
            return false;
        at = end;
    }
    return true;
}

static bool is_hole_at(const struct leaf_digest *leaf, uint64_t sector)
{
    return (leaf->holes[sector / 64] >> sector % 64 & 1) != 0;
}

/* What was unreadable is tried again. */
static bool compare_leaf(struct comparison *comparison, const struct leaf_digest *leaf, struct error *error)
{
    const struct range range = leaf->range;

    if (leaf_has_unreadable(leaf))
        return add_range(comparison->remapped, range, error);
    if (range.end - range.start > LEAF_BYTES || is_zero((const uint8_t *)leaf->holes, sizeof leaf->holes))
        return compare_range(comparison, range, is_hole_at(leaf, 0), error);
    for (uint64_t at = range.start; at < range.end; at += SECTOR_BYTES) {
        if (!compare_range(comparison, (struct range){at, min_u64(at + SECTOR_BYTES, range.end)},
                           is_hole_at(leaf, (at - range.start) / SECTOR_BYTES), error))
            return false;
    }
    return true;
}

/* A block can enter or leave the map without a write: a file system frees it, a write beside it allocates its
 * chunk, or this backup has another --map than the last. */
static bool find_remapped(struct first_changes *changes, struct error *error)
{
    CLEANUP(freep) struct leaf_iterator *leaves = disk_digest_leaves(&changes->passes->digest, error);
    CLEANUP(map_closep) struct map *map = leaves != NULL ? open_list(&changes->mapped, error) : NULL;
    struct comparison comparison = {.map = map, .remapped = &changes->remapped};
    struct leaf_digest leaf;

    for (uint64_t steps = 1; map != NULL && leaves->next(leaves, &leaf, error); steps++) {
        if (leaf.range.end == UINT64_MAX)
            return true;
        if (!compare_leaf(&comparison, &leaf, error) ||
            (steps % STEPS_A_TICK == 0 && !task_tick(changes->passes->source->task, error)))
            return false;
    }
    return false;
}

struct first_changes *first_changes_new(struct passes *passes, struct error *error)
{
    CLEANUP(first_changes_freep) struct first_changes *changes = allocate(1, sizeof *changes, error);

    if (changes == NULL || !list_map(passes, passes->map.map, 1, &changes->mapped, error))
        return NULL;
    changes->passes = passes;
    if (!find_remapped(changes, error))
        return NULL;

    struct map *copy = open_list(&changes->mapped, error);

    if (copy == NULL)
        return NULL;
    copy->kind = passes->map.map->kind;
    map_close(passes->map.map);
    passes->map.map = copy;
    return TAKE(changes);
}

void first_changes_free(struct first_changes *changes)
{
    if (changes == NULL)
        return;
    extent_list_close(&changes->mapped);
    extent_list_close(&changes->remapped);
    extent_list_close(&changes->differing);
    extent_list_close(&changes->to_read);
    free(changes);
}

/* Walks the leaves that are reread beside the parent's. */
struct rereading {
    struct first_changes *changes;
    struct leaf_iterator *parent;
    struct leaf_digest known; /* the parent's latest leaf */
    uint64_t unreadable_offset;
};

/* Either leaf may stand for many that hold no data, and only those that differ are listed. Holes need no
 * comparing, since find_remapped has compared them. */
static bool compare_reread_leaf(struct rereading *rereading, const struct leaf_digest *leaf,
                                struct error *error)
{
    struct leaf_digest *known = &rereading->known;

    for (uint64_t at = leaf->range.start; at < leaf->range.end;) {
        while (known->range.end <= at) {
            if (!rereading->parent->next(rereading->parent, known, error))
                return false;
        }

        const bool is_known = known->range.start <= at;
        const struct range piece = {
            at, min_u64(is_known ? known->range.end : known->range.start, leaf->range.end)};

        if ((!is_known || memcmp(leaf->digest, known->digest, DIGEST_BYTES) != 0) &&
            !add_range(&rereading->changes->differing, piece, error))
            return false;
        at = piece.end;
    }
    return true;
}

static bool list_differing(void *context, const struct batch *batch, struct error *error)
{
    struct rereading *rereading = context;
    struct leaf_walk walk = {.batch = batch};
    struct leaf_digest leaf;

    while (leaf_walk_next(&walk, &leaf)) {
        if (leaf_has_unreadable(&leaf))
            rereading->unreadable_offset = min_u64(rereading->unreadable_offset, leaf.range.start);
        else if (!compare_reread_leaf(rereading, &leaf, error))
            return false;
    }
    return true;
}

static bool compare_with_parent(struct first_changes *changes, struct map *share, struct error *error)
{
    struct passes *passes = changes->passes;
    struct task *task = passes->source->task;
    struct device_reader_settings settings = source_reader_settings(passes->source, &passes->map);
    CLEANUP(map_closep) struct map *map = open_list(&changes->mapped, error);
    CLEANUP(freep)
    struct leaf_iterator *parent = map != NULL ? disk_digest_leaves(&passes->digest, error) : NULL;
    struct rereading rereading = {.changes = changes, .parent = parent, .unreadable_offset = BYTES_UNKNOWN};

    if (parent == NULL)
        return false;
    settings.map = map;
    settings.changes = share;
    settings.with_digests = true;

    CLEANUP(stream_closep) struct stream *stream = device_reader_open(task, settings, error);

    if (stream == NULL || !stream_for_each(stream, list_differing, &rereading, error))
        return false;
    changes->reread_bytes = device_reader_read_bytes(stream);
    if (rereading.unreadable_offset != BYTES_UNKNOWN)
        task_alert(task,
                   "%s has unreadable blocks from offset %" PRIu64
                   " on; where they have not been written since, the backup keeps what the last one had",
                   passes->result.source, rereading.unreadable_offset);
    return true;
}

bool first_changes_reread(struct first_changes *changes, const struct range *ranges, size_t count,
                          struct error *error)
{
    CLEANUP(extent_list_freep) struct extent_list *list = allocate(1, sizeof *list, error);
    uint64_t bytes = 0;

    for (size_t i = 0; i < count; i++) {
        if (list == NULL || !add_range(list, ranges[i], error))
            return false;
        bytes += ranges[i].end - ranges[i].start;
    }

    CLEANUP(map_closep) struct map *share = map_from_list(list, error);

    task_stage(changes->passes->source->task, "rereading", bytes);
    if (share == NULL || !compare_with_parent(changes, share, error))
        return false;
    changes->passes->result.read_bytes += changes->reread_bytes;
    extent_list_rewind(&changes->mapped);
    return true;
}

bool first_changes_apply(struct first_changes *changes, struct map *dirty, uint64_t *missed_offset,
                         struct error *error)
{
    CLEANUP(map_closep) struct map *remapped = open_list(&changes->remapped, error);
    CLEANUP(map_closep) struct map *both = remapped != NULL ? map_unite(dirty, remapped, error) : NULL;

    if (both == NULL || !list_map(changes->passes, both, LEAF_BYTES, &changes->to_read, error))
        return false;

    CLEANUP(map_closep)
    struct map *missed =
        map_subtract(open_list(&changes->differing, error), open_list(&changes->to_read, error), error);
    struct range first;

    if (missed == NULL || !map_next(missed, &first, error))
        return false;
    *missed_offset = first.start < first.end ? first.start : BYTES_UNKNOWN;
    if (first.start < first.end)
        return true;
    changes->passes->first_changes = open_list(&changes->to_read, error);
    return changes->passes->first_changes != NULL;
}
