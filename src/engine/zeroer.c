/* Ranges are collected in lists, and a list is carried out when it is full or at the end. To "fill" a range
 * is the last resort: to zero it without trying to deallocate it, by command or by writing zeros. */
#include "engine/zeroer.h"

#include "base/bytes.h"
#include "base/container_of.h"
#include "map/map.h"

#define READ_BACK_BYTES (4 * MIB)
#define READ_BACK_SAMPLE_BYTES (16 * MIB) /* see is_read_back_futile */
#define LIST_MAX DEALLOCATE_RANGES_MAX
#define DISCARDS_IN_FLIGHT 16

struct range_list {
    struct range ranges[LIST_MAX];
    size_t count;
};

/* Requests that the device may reject as unsupported without failing the job. */
struct trial {
    struct request_group group;
    bool unsupported;
};

struct discard_command {
    struct range ranges[DEALLOCATE_RANGES_MAX];
    uint32_t count;
    uint64_t bytes;
};

struct map_cursor {
    struct map *map;
    struct range current; /* the map's latest range; empty after the last */
};

struct io_buffers {
    uint8_t zeros[MIB]; /* no device's transfer is longer */
    uint8_t read_data[READ_BACK_BYTES];
    uint8_t read_metadata[READ_BACK_BYTES];
    uint8_t discard_pages[DISCARDS_IN_FLIGHT][PAGE_BYTES];
};

struct zeroer {
    struct task *task;
    struct device *device;
    struct queue *queue;
    struct map_cursor allocated; /* has no map unless the target's holes can stand for zeros */

    /* What the device offers and has not refused so far. */
    bool can_unmap;
    bool can_zero;
    bool can_discard;
    struct trial trial;

    struct range_list to_zero;
    struct range_list to_discard;
    struct range_list to_fill;
    struct extent_list to_read_back; /* after all writes, since a write may map a chunk that a hole shares */
    uint64_t to_read_back_bytes;
    uint64_t read_back_bytes;
    bool has_read_zeros;
    struct request_group reads;
    struct discard_command discards[DISCARDS_IN_FLIGHT];
    struct io_buffers *buffers;
};

typedef bool range_action(struct zeroer *zeroer, struct range range, struct error *error);

static bool note_unsupported(struct request_group *group, const struct request *request)
{
    container_of(group, struct trial, group)->unsupported |= request->outcome == OUTCOME_UNSUPPORTED;
    return request->outcome == OUTCOME_UNSUPPORTED;
}

/* Waits for the trial's requests, and clears *ability if the device refused any. */
static bool end_trial(struct zeroer *zeroer, bool *ability, const char *what, struct error *error)
{
    if (!queue_wait(zeroer->queue, &zeroer->trial.group, error))
        return false;
    if (zeroer->trial.unsupported) {
        *ability = false;
        task_note(zeroer->task, NSCLONE_NOTE_DETAIL, "%s refuses %s", zeroer->device->name, what);
    }
    zeroer->trial.unsupported = false;
    return true;
}

static void list_add(struct range_list *list, struct range range)
{
    if (list->count > 0 && list->ranges[list->count - 1].end == range.start)
        list->ranges[list->count - 1].end = range.end;
    else if (range.start < range.end)
        list->ranges[list->count++] = range;
}

/* The whole units inside a range. If there are none, an empty range at its end. */
static struct range inner_units(const struct plan *plan, struct range range)
{
    const struct range inner = {grid_ceiling(plan->unit, range.start), grid_floor(plan->unit, range.end)};

    return inner.start < inner.end ? inner : (struct range){range.end, range.end};
}

/* Stops at the device's first refusal, since the range may be vast. */
static bool try_zeroing(struct zeroer *zeroer, enum operation operation, struct range range,
                        struct error *error)
{
    const struct plan plan = queue_plan(zeroer->queue, operation == OP_ZERO ? PLAN_ZERO : PLAN_ZERO_UNMAP);

    while (range.start < range.end && !zeroer->trial.unsupported) {
        const struct range piece = {range.start, plan_next(&plan, range.start, range.end)};

        if (!queue_submit_range(zeroer->queue, &plan, operation, piece, NO_PAYLOAD, &zeroer->trial.group,
                                error))
            return false;
        range.start = piece.end;
    }
    return true;
}

static bool write_zeros(struct zeroer *zeroer, struct range range, struct error *error)
{
    const struct plan plan = queue_plan(zeroer->queue, PLAN_WRITE);
    const struct payload zeros = {.data = zeroer->buffers->zeros};

    while (range.start < range.end) {
        const struct range piece = {range.start, plan_next(&plan, range.start, range.end)};

        if (!queue_submit_range(zeroer->queue, &plan, OP_WRITE, piece, zeros, NULL, error))
            return false;
        range.start = piece.end;
    }
    return true;
}

static bool fill_listed(struct zeroer *zeroer, struct error *error)
{
    struct range_list *list = &zeroer->to_fill;

    for (size_t i = 0; zeroer->can_zero && i < list->count; i++) {
        if (!try_zeroing(zeroer, OP_ZERO, list->ranges[i], error))
            return false;
    }
    if (!end_trial(zeroer, &zeroer->can_zero, "to zero blocks by command", error))
        return false;
    for (size_t i = 0; !zeroer->can_zero && i < list->count; i++) {
        if (!write_zeros(zeroer, list->ranges[i], error))
            return false;
    }
    list->count = 0;
    return true;
}

static bool fill(struct zeroer *zeroer, struct range range, struct error *error)
{
    list_add(&zeroer->to_fill, range);
    if (zeroer->to_fill.count < LIST_MAX)
        return true;
    return fill_listed(zeroer, error);
}

/* Submits the command at *index, unless it is empty, and moves *index on to an empty command. */
static bool submit_discard(struct zeroer *zeroer, size_t *index, struct error *error)
{
    const struct discard_command *discard = &zeroer->discards[*index];
    const struct request request = {
        .operation = OP_DISCARD,
        .offset = discard->ranges[0].start,
        .length = discard->bytes,
        .payload.data = zeroer->buffers->discard_pages[*index],
        .ranges = discard->ranges,
        .range_count = discard->count,
    };

    if (discard->count == 0)
        return true;
    if (!queue_submit(zeroer->queue, request, &zeroer->trial.group, error))
        return false;
    *index = (*index + 1) % DISCARDS_IN_FLIGHT;
    if (*index == 0 && !queue_wait(zeroer->queue, &zeroer->trial.group, error))
        return false;
    zeroer->discards[*index].count = 0;
    zeroer->discards[*index].bytes = 0;
    return true;
}

static bool deallocate(struct zeroer *zeroer, const struct range_list *list, struct error *error)
{
    const struct limits *limits = &zeroer->device->limits;
    const struct plan plan = queue_plan(zeroer->queue, PLAN_DISCARD);
    size_t index = 0;

    zeroer->discards[0].count = 0;
    zeroer->discards[0].bytes = 0;
    for (size_t i = 0; zeroer->can_discard && i < list->count; i++) {
        struct range rest = inner_units(&plan, list->ranges[i]);

        while (rest.start < rest.end && !zeroer->trial.unsupported) {
            const uint64_t end = plan_next(&plan, rest.start, rest.end);
            struct discard_command *discard = &zeroer->discards[index];
            const bool is_full = discard->count == limits->discard_ranges ||
                                 discard->bytes + (end - rest.start) > limits->discard_total;

            if (is_full && !submit_discard(zeroer, &index, error))
                return false;
            discard = &zeroer->discards[index];
            discard->ranges[discard->count++] = (struct range){rest.start, end};
            discard->bytes += end - rest.start;
            rest.start = end;
        }
    }
    if (!submit_discard(zeroer, &index, error))
        return false;
    return end_trial(zeroer, &zeroer->can_discard, "to deallocate", error);
}

/* Acts on the allocated parts of `range`, widened to the purpose's units; without a map, on all of `range`.
 */
static bool for_allocated(struct zeroer *zeroer, struct map_cursor *cursor, struct range range,
                          enum plan_purpose purpose, range_action *act, struct error *error)
{
    if (cursor->map == NULL)
        return act(zeroer, range, error);

    const struct plan plan = queue_plan(zeroer->queue, purpose);
    struct range *current = &cursor->current;

    while (range.start < range.end && current->start < current->end && current->start < range.end) {
        if (current->end <= range.start) {
            map_skip(cursor->map, range.start);
            if (!map_next(cursor->map, current, error))
                return false;
            continue;
        }

        const struct range piece = {max_u64(grid_floor(plan.unit, current->start), range.start),
                                    min_u64(grid_ceiling(plan.unit, current->end), range.end)};

        if (!act(zeroer, piece, error))
            return false;
        range.start = piece.end;
    }
    return true;
}

/* Asks for a new map, and fills the parts of the list that are still allocated. */
static bool confirm_by_map(struct zeroer *zeroer, const struct range_list *list, struct error *error)
{
    const struct range within = {list->ranges[0].start, list->ranges[list->count - 1].end};
    CLEANUP(map_closep)
    struct map *map = map_open(zeroer->task, zeroer->device, NSCLONE_MAP_AUTO, within, error);
    struct map_cursor cursor = {.map = map};

    if (map == NULL || !map_next(map, &cursor.current, error))
        return false;
    for (size_t i = 0; i < list->count; i++) {
        if (!for_allocated(zeroer, &cursor, list->ranges[i], PLAN_WRITE, fill, error))
            return false;
    }
    return true;
}

/* Reads one buffer's worth from the list, starting at range *index, and fills the write units that are not
 * zeros. Moves *index, and the start of that range, past what was read. */
static bool read_back_some(struct zeroer *zeroer, struct range_list *list, size_t *index, struct error *error)
{
    const struct plan reads = queue_plan(zeroer->queue, PLAN_READ);
    const struct plan writes = queue_plan(zeroer->queue, PLAN_WRITE);
    const struct disk *disk = &zeroer->device->disk;
    struct payload buffer = {zeroer->buffers->read_data, zeroer->buffers->read_metadata, disk->block_size,
                             disk->metadata_size};
    struct range_list pieces = {0};

    for (uint64_t used = 0; *index < list->count && used < READ_BACK_BYTES;) {
        struct range *rest = &list->ranges[*index];
        const struct range piece = {rest->start, min_u64(rest->end, rest->start + READ_BACK_BYTES - used)};

        if (!queue_submit_range(zeroer->queue, &reads, OP_READ, piece, payload_after(buffer, used),
                                &zeroer->reads, error))
            return false;
        pieces.ranges[pieces.count++] = piece;
        used += piece.end - piece.start;
        rest->start = piece.end;
        *index += rest->start == rest->end;
    }
    if (!queue_wait(zeroer->queue, &zeroer->reads, error))
        return false;

    for (size_t i = 0; i < pieces.count; i++) {
        for (uint64_t at = pieces.ranges[i].start; at < pieces.ranges[i].end;) {
            const uint64_t bytes = min_u64(grid_ceiling(writes.unit, at + 1), pieces.ranges[i].end) - at;

            if (payload_is_zero(buffer, bytes))
                zeroer->has_read_zeros = true;
            else if (!fill(zeroer, (struct range){at, at + bytes}, error))
                return false;
            zeroer->read_back_bytes += bytes;
            task_advance(zeroer->task, bytes);
            buffer = payload_after(buffer, bytes);
            at += bytes;
        }
    }
    return true;
}

/* Where a namespace does not report what its deallocated blocks read as, a sample without any zeros shows
 * that they do not read as zeros. On other devices, data that survives in one place says nothing about the
 * next. */
static bool is_read_back_futile(const struct zeroer *zeroer)
{
    const struct device *device = zeroer->device;

    return device_answers_identify(device) && device->disk.hole_reads == HOLES_UNREPORTED &&
           !zeroer->has_read_zeros && zeroer->read_back_bytes >= READ_BACK_SAMPLE_BYTES;
}

static bool fill_from(struct zeroer *zeroer, const struct range_list *list, size_t index, struct error *error)
{
    for (; index < list->count; index++) {
        if (!fill(zeroer, list->ranges[index], error))
            return false;
    }
    return true;
}

/* A drive may ignore a discard, so fill whatever a new map or reading back does not prove to be zeros. */
static bool confirm(struct zeroer *zeroer, const struct range_list *list, struct error *error)
{
    const struct map *map = zeroer->allocated.map;

    /* Only a namespace's map can be asked again about a few ranges, cheaply and exactly. */
    if (map != NULL && map->kind == NSCLONE_MAP_LBA_STATUS && device_answers_identify(zeroer->device))
        return confirm_by_map(zeroer, list, error);
    for (size_t i = 0; i < list->count; i++) {
        const struct listed_extent extent = {list->ranges[i].start, list->ranges[i].end, EXTENT_ZERO};

        if (!extent_list_add(&zeroer->to_read_back, extent, error))
            return false;
        zeroer->to_read_back_bytes += extent.end - extent.start;
    }
    return true;
}

/* Takes the next LIST_MAX ranges from `extent_list`, or as many as are left. */
static bool take_ranges(struct extent_list *extent_list, struct range_list *list, struct error *error)
{
    struct listed_extent listed;

    list->count = 0;
    while (extent_list_next(extent_list, &listed, error)) {
        if (listed.start == listed.end)
            return true;
        list_add(list, (struct range){listed.start, listed.end});
        if (list->count == LIST_MAX)
            return true;
    }
    return false;
}

static bool read_back_list(struct zeroer *zeroer, struct range_list *list, struct error *error)
{
    size_t index = 0;

    while (index < list->count && !is_read_back_futile(zeroer)) {
        if (!read_back_some(zeroer, list, &index, error))
            return false;
    }
    return fill_from(zeroer, list, index, error);
}

static bool read_back_all(struct zeroer *zeroer, struct error *error)
{
    const struct nsclone_progress before = zeroer->task->progress;
    struct range_list list = {0};

    if (zeroer->to_read_back_bytes == 0)
        return true;
    if (!queue_wait(zeroer->queue, NULL, error))
        return false;

    task_stage(zeroer->task, "zeroing", zeroer->to_read_back_bytes);
    do {
        if (!take_ranges(&zeroer->to_read_back, &list, error) || !read_back_list(zeroer, &list, error))
            return false;
    } while (list.count == LIST_MAX);
    zeroer->task->progress = before;
    return true;
}

/* Only whole units can be deallocated, so the unaligned ends of each range are filled. */
static bool unmap(struct zeroer *zeroer, const struct range_list *list, struct error *error)
{
    const struct plan plan = queue_plan(zeroer->queue, PLAN_ZERO_UNMAP);

    for (size_t i = 0; i < list->count; i++) {
        if (!try_zeroing(zeroer, OP_ZERO_UNMAP, inner_units(&plan, list->ranges[i]), error))
            return false;
    }
    if (!end_trial(zeroer, &zeroer->can_unmap, "to zero and deallocate in one command", error))
        return false;
    for (size_t i = 0; zeroer->can_unmap && i < list->count; i++) {
        const struct range inner = inner_units(&plan, list->ranges[i]);

        if (!fill(zeroer, (struct range){list->ranges[i].start, inner.start}, error) ||
            !fill(zeroer, (struct range){inner.end, list->ranges[i].end}, error))
            return false;
    }
    return true;
}

static bool zeroes_by_command(const struct device *device)
{
    /* Any zeroing command may deallocate, so write zeros where deallocated blocks fail to read. */
    return device->limits.zero != 0 && device->disk.hole_reads != HOLES_READ_ERRORS;
}

/* A thin device reads as zeros where it was never written, so checking pays even without discards. */
static bool is_worth_confirming(const struct device *device, bool can_discard)
{
    return device->limits.discards_are_stable && (can_discard || device->is_thin);
}

enum zeroing preferred_zeroing(const struct device *device)
{
    if (zeroes_by_command(device) && device->limits.zero_unmaps)
        return ZEROING_UNMAP;
    if (is_worth_confirming(device, device->limits.discard_ranges != 0))
        return ZEROING_CONFIRM;
    return zeroes_by_command(device) ? ZEROING_COMMAND : ZEROING_WRITE;
}

/* Tries the ways of enum zeroing in turn. An attempt clears its ability if the device refuses it. */
static bool zero_ranges(struct zeroer *zeroer, const struct range_list *list, struct error *error)
{
    if (zeroer->can_unmap && !unmap(zeroer, list, error))
        return false;
    if (zeroer->can_unmap)
        return true;

    if (!is_worth_confirming(zeroer->device, zeroer->can_discard))
        return fill_from(zeroer, list, 0, error);
    if (!deallocate(zeroer, list, error))
        return false;
    if (!is_worth_confirming(zeroer->device, zeroer->can_discard))
        return fill_from(zeroer, list, 0, error);
    return confirm(zeroer, list, error);
}

static bool zero_listed(struct zeroer *zeroer, struct error *error)
{
    if (zeroer->to_zero.count > 0 && !zero_ranges(zeroer, &zeroer->to_zero, error))
        return false;
    zeroer->to_zero.count = 0;
    return true;
}

static bool add_to_zero(struct zeroer *zeroer, struct range range, struct error *error)
{
    list_add(&zeroer->to_zero, range);
    if (zeroer->to_zero.count < LIST_MAX)
        return true;
    return zero_listed(zeroer, error);
}

static bool add_to_discard(struct zeroer *zeroer, struct range range, struct error *error)
{
    list_add(&zeroer->to_discard, range);
    if (zeroer->to_discard.count < LIST_MAX)
        return true;
    if (!deallocate(zeroer, &zeroer->to_discard, error))
        return false;
    zeroer->to_discard.count = 0;
    return true;
}

bool zeroer_zero(struct zeroer *zeroer, struct range range, struct error *error)
{
    const enum plan_purpose purpose = zeroer->can_unmap || zeroer->can_discard ? PLAN_ZERO_UNMAP : PLAN_WRITE;

    return for_allocated(zeroer, &zeroer->allocated, range, purpose, add_to_zero, error);
}

bool zeroer_discard(struct zeroer *zeroer, struct range range, struct error *error)
{
    return for_allocated(zeroer, &zeroer->allocated, range, PLAN_DISCARD, add_to_discard, error);
}

/* The order matters: zeroing adds ranges to read back, and both add ranges to fill. */
bool zeroer_finish(struct zeroer *zeroer, struct error *error)
{
    if (!zero_listed(zeroer, error) || !read_back_all(zeroer, error) || !fill_listed(zeroer, error))
        return false;
    return deallocate(zeroer, &zeroer->to_discard, error);
}

struct zeroer *zeroer_new(struct task *task, struct device *device, struct queue *queue, bool is_later_pass,
                          struct error *error)
{
    CLEANUP(zeroer_freep) struct zeroer *zeroer = allocate(1, sizeof *zeroer, error);
    const struct range whole = {0, align_up(device->disk.size_bytes, device->block_bytes)};
    const char *reason = NULL;

    if (zeroer == NULL)
        return NULL;
    zeroer->task = task;
    zeroer->device = device;
    zeroer->queue = queue;
    zeroer->can_zero = zeroes_by_command(device);
    zeroer->can_unmap = preferred_zeroing(device) == ZEROING_UNMAP;
    zeroer->can_discard = device->limits.discard_ranges != 0;
    zeroer->trial.group.on_error = note_unsupported;

    /* Reads of what a pool has not mapped reach no disk, so they do not count against --rate. */
    zeroer->reads.unmetered = device->thin_volume.volume != 0;
    zeroer->buffers = (struct io_buffers *)buffer_new(sizeof *zeroer->buffers, error);
    if (zeroer->buffers == NULL)
        return NULL;
    if (device->disk.hole_reads == HOLES_READ_ZEROS && map_best(device, &reason) != NSCLONE_MAP_FULL) {
        struct map_cursor *cursor = &zeroer->allocated;

        if (is_later_pass)
            cursor->map = map_open_sparingly(task, device, NSCLONE_MAP_AUTO, whole, error);
        else
            cursor->map = map_open(task, device, NSCLONE_MAP_AUTO, whole, error);
        if (cursor->map == NULL || !map_next(cursor->map, &cursor->current, error))
            return NULL;
    }
    return TAKE(zeroer);
}

void zeroer_free(struct zeroer *zeroer)
{
    if (zeroer == NULL)
        return;
    map_close(zeroer->allocated.map);
    extent_list_close(&zeroer->to_read_back);
    buffer_free((uint8_t *)zeroer->buffers, sizeof *zeroer->buffers);
    free(zeroer);
}
