/* Chooses a device's map, trims its ranges, and falls back to a full map when it cannot be trusted. */
#include "map/device_map.h"

#include "base/container_of.h"

#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>

#define UNASKED_BYTES_MIN (64 * MIB)

enum {
    /* Listing a whole device takes about as long as reading this part of it. */
    UNASKED_DIVISOR = 64
};

/* Best first. If none applies, the reason of the last row is shown, so lba_status_map stays last. */
static const struct device_map *const device_maps[] = {&hole_map, &thin_map, &zone_map, &scsi_map,
                                                       &lba_status_map};

/* What map_open gives: the ranges of `inner`, in whole blocks and cut to the range that was asked for. */
struct trimmed_map {
    struct map map;
    struct task *task;
    const struct device *device;
    struct map *inner; /* NULL for a full map */
    bool may_fall_back;
    const char *advice;     /* added to the error where it may not */
    struct range rest;      /* what is still to be mapped */
    uint64_t unasked_bytes; /* so much more is given as allocated before `inner` is asked */
};

/* NULL for the full map. */
static const struct device_map *best_row(const struct device *device, const char **reason)
{
    for (size_t i = 0; i < COUNT_OF(device_maps); i++) {
        *reason = device_maps[i]->why_unavailable(device);
        if (*reason == NULL) {
            *reason = device_maps[i]->reason;
            return device_maps[i];
        }
    }
    return NULL;
}

/* Where rows share a kind, this is the best one if it has that kind, and else the last, which says why not.
 */
static const struct device_map *row_of_kind(enum nsclone_map kind, const struct device_map *best)
{
    if (best != NULL && best->kind == kind)
        return best;
    for (size_t i = COUNT_OF(device_maps); i-- > 0;) {
        if (device_maps[i]->kind == kind)
            return device_maps[i];
    }
    return NULL;
}

enum nsclone_map map_best(const struct device *device, const char **reason)
{
    const struct device_map *best = best_row(device, reason);

    return best != NULL ? best->kind : NSCLONE_MAP_FULL;
}

static bool fall_back(struct trimmed_map *trimmed, struct error *error)
{
    if (error->status == NSCLONE_CANCELLED)
        return false;
    if (!trimmed->may_fall_back) {
        error_append(error, "%s", trimmed->advice);
        return false;
    }
    task_note(trimmed->task, NSCLONE_NOTE_WARNING,
              "%s; treating everything from byte %" PRIu64 " as allocated", error->message,
              trimmed->rest.start);
    map_close(trimmed->inner);
    trimmed->inner = NULL;
    trimmed->map.kind = NSCLONE_MAP_FULL;
    return true;
}

static bool trimmed_next(struct map *map, struct range *range, struct error *error)
{
    struct trimmed_map *trimmed = container_of(map, struct trimmed_map, map);
    const uint64_t block = trimmed->device->block_bytes;
    struct range *rest = &trimmed->rest;

    if (trimmed->unasked_bytes >= LEAF_BYTES) {
        *range = (struct range){rest->start, min_u64(align_up(rest->start + 1, LEAF_BYTES), rest->end)};
        rest->start = range->end;
        trimmed->unasked_bytes -= LEAF_BYTES;
        return true;
    }
    while (trimmed->inner != NULL && rest->start < rest->end) {
        struct range given;

        if (!map_next(trimmed->inner, &given, error)) {
            if (!fall_back(trimmed, error))
                return false;
        } else if (given.start == given.end || align_down(given.start, block) >= rest->end) {
            rest->start = rest->end;
        } else if (given.end > rest->start) {
            range->start = max_u64(align_down(given.start, block), rest->start);
            range->end = min_u64(align_up(given.end, block), rest->end);
            rest->start = range->end;
            return true;
        }
    }
    *range = *rest;
    rest->start = rest->end;
    return true;
}

static void trimmed_skip(struct map *map, uint64_t offset)
{
    struct trimmed_map *trimmed = container_of(map, struct trimmed_map, map);

    trimmed->rest.start = min_u64(max_u64(trimmed->rest.start, offset), trimmed->rest.end);
    map_skip(trimmed->inner, offset);
}

static void trimmed_close(struct map *map)
{
    struct trimmed_map *trimmed = container_of(map, struct trimmed_map, map);

    map_close(trimmed->inner);
    free(trimmed);
}

/* Takes over `settings.inner`, on failure too. */
static struct map *trimmed_new(struct trimmed_map settings, struct error *error)
{
    struct trimmed_map *trimmed = allocate(1, sizeof *trimmed, error);
    const enum nsclone_map kind = settings.inner != NULL ? settings.inner->kind : NSCLONE_MAP_FULL;

    if (trimmed == NULL) {
        map_close(settings.inner);
        return NULL;
    }
    *trimmed = settings;
    trimmed->map = (struct map){trimmed_next, trimmed_close, kind, trimmed_skip};
    return &trimmed->map;
}

static struct map *open_trimmed(struct task *task, struct device *device, enum nsclone_map wanted,
                                struct range within, bool is_sparing, struct error *error)
{
    const char *reason = NULL;
    const struct device_map *best = best_row(device, &reason);
    const struct device_map *row = wanted == NSCLONE_MAP_AUTO ? best : row_of_kind(wanted, best);
    const char *why_no_other = best != NULL ? best->why_no_other : NULL;
    const char *refusal = row != NULL ? row->why_unavailable(device) : NULL;
    struct trimmed_map settings = {
        .task = task,
        .device = device,
        .may_fall_back = wanted == NSCLONE_MAP_AUTO && why_no_other == NULL,
        .advice = why_no_other == NULL ? "; --map full does without it" : "",
        .rest = within,
    };

    assert(row != NULL || wanted == NSCLONE_MAP_AUTO || wanted == NSCLONE_MAP_FULL);
    if (row != best && why_no_other != NULL)
        refusal = why_no_other;
    if (refusal != NULL) {
        error_set(error, NSCLONE_REFUSED, "%s cannot use --map %s: %s; try --map auto", device->name,
                  map_name(wanted), refusal);
        return NULL;
    }
    if (row != NULL) {
        settings.inner = row->open(task, device, within, error);
        if (settings.inner == NULL)
            return NULL;
    }
    if (row != NULL && row->is_listed_at_once && is_sparing)
        settings.unasked_bytes = max_u64(device->disk.size_bytes / UNASKED_DIVISOR, UNASKED_BYTES_MIN);
    return trimmed_new(settings, error);
}

struct map *map_open(struct task *task, struct device *device, enum nsclone_map wanted, struct range within,
                     struct error *error)
{
    return open_trimmed(task, device, wanted, within, false, error);
}

struct map *map_open_sparingly(struct task *task, struct device *device, enum nsclone_map wanted,
                               struct range within, struct error *error)
{
    return open_trimmed(task, device, wanted, within, true, error);
}

/* Takes the first range too, since only that shows whether the drive accepts the query. */
static struct map *open_suspects(struct task *task, struct device *device, enum lba_query query,
                                 struct range *first, struct error *error)
{
    const struct range whole = {0, device->disk.size_bytes};
    struct trimmed_map settings = {.task = task, .device = device, .advice = "", .rest = whole};

    settings.inner = lba_status_map_open(task, device, query, whole, error);
    if (settings.inner == NULL)
        return NULL;

    CLEANUP(map_closep) struct map *map = trimmed_new(settings, error);

    if (map == NULL || !map_next(map, first, error))
        return NULL;
    return TAKE(map);
}

bool map_list_bad_blocks(struct task *task, struct device *device, enum lba_query query,
                         struct extent_list *list, struct error *error)
{
    struct range range = {0};
    CLEANUP(map_closep) struct map *map = open_suspects(task, device, query, &range, error);

    /* A drive that will not scan may still list the bad blocks that it already knows. */
    if (map == NULL && query == LBA_SUSPECT_BY_SCAN && error->status != NSCLONE_CANCELLED) {
        task_note(task, NSCLONE_NOTE_WARNING, "%s; asking only for the blocks that it knows of",
                  error->message);
        map = open_suspects(task, device, LBA_SUSPECT_KNOWN, &range, error);
    }
    if (map == NULL)
        return false;
    while (range.start < range.end) {
        if (!extent_list_add(list, (struct listed_extent){range.start, range.end, EXTENT_UNREADABLE},
                             error) ||
            !map_next(map, &range, error))
            return false;
    }
    return true;
}
