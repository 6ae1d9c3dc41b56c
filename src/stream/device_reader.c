#include "stream/device_reader.h"

#include "base/bytes.h"
#include "base/container_of.h"
#include "engine/queue.h"
#include "engine/zeros.h"
#include "stream/filters.h"

#include <stdlib.h>

#define STRIDE_MAX (BATCH_DATA_BYTES / 2)
enum {
    NARROWING_FANOUT = 8, /* into how many pieces a failed read is split */
    SPARE_BATCHES = 6,    /* they keep the device's queue full */
};

/* A batch whose reads are in flight. */
struct pending_batch {
    struct request_group group;
    struct batch *batch;
    bool rescue;
    struct request *failed; /* reads that met a deallocated or an unreadable block */
    size_t failed_count;
    size_t failed_capacity;
};

struct device_reader {
    struct stream stream;
    struct device_reader_settings settings;
    struct queue *queue;
    struct plan plan;
    uint64_t granule; /* the unit in which data is laid out in a batch: a page, or a larger block */
    uint64_t stride;  /* batches end on multiples of this: on a leaf, and where a command would end anyway */

    uint64_t position;  /* where the next batch starts */
    struct range ahead; /* the next range of the map; with `changes`, the next changed one */
    bool ahead_is_hole; /* `ahead` has changed, and is now unallocated */
    bool map_ended;
    struct range mapped;  /* with `changes`: the latest range of the map */
    struct range changed; /* what is left of the latest range of `changes` */
    struct range suspect; /* the latest range of `suspects` */

    struct pending_batch *pending_batches; /* a ring, oldest first */
    uint64_t started_count;
    uint64_t published_count;
    uint64_t read_bytes;
    struct lost_sectors *losses; /* for each slot */
    struct extent *scratch;      /* BATCH_EXTENTS_MAX for each thread */
};

static bool next_mapped(const struct device_reader *reader, struct range *range, struct error *error)
{
    const uint64_t end = reader->settings.size_bytes - reader->settings.left_out_bytes;

    if (!map_next(reader->settings.map, range, error))
        return false;
    *range = (struct range){min_u64(range->start, end), min_u64(range->end, end)};
    return true;
}

/* A leaf's digest needs all of the leaf, so a change of one page is read as a change of its leaf. */
static bool next_changed_leaves(struct device_reader *reader, struct error *error)
{
    const uint64_t reached = reader->changed.end;
    struct range change;

    do {
        if (!map_next(reader->settings.changes, &change, error))
            return false;
        if (change.start == change.end)
            return true;
    } while (change.end <= reached);
    reader->changed = (struct range){max_u64(align_down(change.start, LEAF_BYTES), reached),
                                     min_u64(align_up(change.end, LEAF_BYTES), reader->settings.size_bytes)};
    return true;
}

static bool next_changed_range(struct device_reader *reader, struct error *error)
{
    struct range *changed = &reader->changed;
    struct range *mapped = &reader->mapped;

    if (changed->start == changed->end && !next_changed_leaves(reader, error))
        return false;
    reader->ahead = *changed;
    if (changed->start == changed->end)
        return true;

    while (mapped->end <= changed->start) {
        map_skip(reader->settings.map, changed->start);
        if (!next_mapped(reader, mapped, error))
            return false;
        if (mapped->start == mapped->end)
            *mapped = (struct range){UINT64_MAX, UINT64_MAX};
    }
    reader->ahead_is_hole = mapped->start > changed->start;
    reader->ahead = (struct range){
        changed->start, min_u64(reader->ahead_is_hole ? mapped->start : mapped->end, changed->end)};
    changed->start = reader->ahead.end;
    return true;
}

static bool look_ahead(struct device_reader *reader, struct error *error)
{
    if (reader->ahead.start < reader->ahead.end || reader->map_ended)
        return true;
    if (reader->settings.changes != NULL && !next_changed_range(reader, error))
        return false;
    if (reader->settings.changes == NULL && !next_mapped(reader, &reader->ahead, error))
        return false;
    reader->map_ended = reader->ahead.start == reader->ahead.end;
    return true;
}

/* Adds stride after stride to the batch, as long as a stride that is all data would still fit. Extents are
 * whole sectors, so one more stride cannot overflow the list of extents either. */
static bool fill_extents(struct device_reader *reader, struct batch *batch, struct error *error)
{
    const enum extent_kind gap = reader->settings.changes != NULL ? EXTENT_UNCHANGED : EXTENT_HOLE;
    uint64_t stride_end = reader->position;
    uint64_t granules_end = reader->position;
    uint64_t stored = 0;
    uint64_t leaves = 0;

    batch_reset(batch, reader->position);
    while (look_ahead(reader, error)) {
        const uint64_t start = reader->map_ended ? reader->settings.size_bytes : reader->ahead.start;

        if (reader->map_ended ||
            (start >= stride_end && (stored + reader->stride > BATCH_DATA_BYTES ||
                                     leaves + reader->stride / LEAF_BYTES > BATCH_LEAVES_MAX ||
                                     batch->extent_count > BATCH_EXTENTS_MAX / 4))) {
            batch_append(batch, gap, reader->map_ended ? start : align_down(start, reader->stride));
            reader->position = batch->range.end;
            if (!batch_lay_out(batch, reader->granule))
                return fail(error, NSCLONE_FAILED, "internal error: a batch overflowed");
            return true;
        }
        stride_end = align_down(start, reader->stride) + reader->stride;
        batch_append(batch, gap, start);
        if (reader->ahead_is_hole) {
            stride_end = max_u64(stride_end, align_down(reader->ahead.end, reader->stride));
            reader->ahead.start = min_u64(reader->ahead.end, stride_end);
            batch_append(batch, EXTENT_HOLE, reader->ahead.start);
            continue;
        }

        const uint64_t end = min_u64(reader->ahead.end, stride_end);
        const uint64_t first_leaf =
            max_u64(align_down(start, LEAF_BYTES), align_up(granules_end, LEAF_BYTES));

        leaves += (align_up(end, LEAF_BYTES) - first_leaf) / LEAF_BYTES;
        stored += align_up(end, reader->granule) - max_u64(align_down(start, reader->granule), granules_end);
        granules_end = align_up(end, reader->granule);
        batch_append(batch, EXTENT_DATA, end);
        reader->ahead.start = end;
    }
    return false;
}

static bool remember_failure(struct request_group *group, const struct request *request)
{
    struct pending_batch *pending = container_of(group, struct pending_batch, group);

    if (request->outcome != OUTCOME_UNWRITTEN &&
        !(pending->rescue && request->outcome == OUTCOME_FAILED && result_is_unreadable(request->result)))
        return false;
    if (pending->failed_count == pending->failed_capacity) {
        const size_t capacity = 2 * pending->failed_capacity + 64;
        struct request *larger = reallocarray(pending->failed, capacity, sizeof *larger);

        if (larger == NULL)
            return false;
        pending->failed = larger;
        pending->failed_capacity = capacity;
    }
    pending->failed[pending->failed_count++] = *request;
    return true;
}

static bool read_in_steps(struct device_reader *reader, struct pending_batch *pending, struct range range,
                          struct payload payload, uint64_t step, struct error *error)
{
    for (uint64_t at = range.start; at < range.end; at += step) {
        const struct range piece = {at, min_u64(at + step, range.end)};
        const struct request request = {
            .operation = OP_READ,
            .offset = at,
            .length = piece.end - at,
            .payload = payload_after(payload, at - range.start),
            .is_isolated = true,
        };

        const bool is_one_block = step == reader->settings.device->block_bytes;

        if (is_one_block && !queue_submit(reader->queue, request, &pending->group, error))
            return false;
        if (!is_one_block && !queue_submit_range(reader->queue, &reader->plan, OP_READ, piece,
                                                 request.payload, &pending->group, error))
            return false;
    }
    return true;
}

/* Suspect blocks are read singly, so that they neither fail their neighbours nor are tried twice. */
static bool read_range(struct device_reader *reader, struct pending_batch *pending, struct range range,
                       struct payload payload, struct error *error)
{
    struct range *suspect = &reader->suspect;

    for (uint64_t at = range.start; at < range.end;) {
        if (reader->settings.suspects != NULL && suspect->end <= at) {
            if (!map_next(reader->settings.suspects, suspect, error))
                return false;
            if (suspect->start == suspect->end)
                reader->settings.suspects = NULL;
            continue;
        }

        const bool singly = reader->settings.suspects != NULL && suspect->start <= at;
        const uint64_t end = reader->settings.suspects == NULL
                                 ? range.end
                                 : min_u64(singly ? suspect->end : suspect->start, range.end);

        if (!read_in_steps(reader, pending, (struct range){at, end}, payload_after(payload, at - range.start),
                           singly ? reader->settings.device->block_bytes : DISK_BYTES_MAX, error))
            return false;
        at = end;
    }
    return true;
}

/* Extents that share a block, or lie in blocks that touch, are read together. */
static bool submit_reads(struct device_reader *reader, struct pending_batch *pending, struct error *error)
{
    const struct batch *batch = pending->batch;
    const uint64_t block = reader->settings.device->block_bytes;
    struct range wanted = {0};
    struct payload payload = NO_PAYLOAD;

    for (size_t i = 0; i < batch->extent_count; i++) {
        const struct extent *extent = &batch->extents[i];
        const uint64_t start = align_down(extent->start, block);

        if (extent->kind != EXTENT_DATA)
            continue;
        if (payload.data == NULL || start > wanted.end) {
            if (!read_range(reader, pending, wanted, payload, error))
                return false;
            wanted.start = start;
            payload = payload_after(batch->payload, extent->position - (extent->start - start));
        }
        wanted.end = align_up(extent->end, block);
    }
    return read_range(reader, pending, wanted, payload, error);
}

static void give_up_block(struct device_reader *reader, const struct batch *batch,
                          const struct request *request)
{
    struct lost_sectors *losses = &reader->losses[batch->slot];

    payload_clear(request->payload, request->length);
    if (request->outcome == OUTCOME_UNWRITTEN && !reader->settings.unwritten_is_unreadable)
        return;
    if (!losses->any)
        *losses = (struct lost_sectors){.any = true};
    memset(losses->sectors + (size_t)(request->payload.data - batch->payload.data) / SECTOR_BYTES, true,
           request->length / SECTOR_BYTES);
}

/* Reads each failed range again in smaller pieces, down to the single blocks that are at fault. */
static bool narrow_down(struct device_reader *reader, struct pending_batch *pending, struct error *error)
{
    const uint64_t block = reader->settings.device->block_bytes;

    while (pending->failed_count > 0) {
        const struct request whole = pending->failed[--pending->failed_count];

        if (whole.is_isolated)
            give_up_block(reader, pending->batch, &whole);
        else if (!read_in_steps(reader, pending, (struct range){whole.offset, whole.offset + whole.length},
                                whole.payload, align_up(whole.length / NARROWING_FANOUT, block), error))
            return false;
    }
    return true;
}

static struct pending_batch *pending_at(const struct device_reader *reader, uint64_t count)
{
    return &reader->pending_batches[count % pipeline_slots(reader->stream.pipeline)];
}

static bool publish_finished(struct device_reader *reader, struct error *error)
{
    while (reader->published_count < reader->started_count) {
        struct pending_batch *oldest = pending_at(reader, reader->published_count);

        if (!narrow_down(reader, oldest, error))
            return false;
        if (oldest->group.pending > 0)
            break;
        pipeline_publish(reader->stream.pipeline, oldest->batch);
        reader->published_count++;
    }
    return true;
}

static bool read_all(struct device_reader *reader, struct error *error)
{
    const struct disk *disk = &reader->settings.device->disk;

    while (reader->position < reader->settings.size_bytes ||
           reader->published_count < reader->started_count) {
        const bool idle = reader->published_count == reader->started_count;
        struct batch *batch = reader->position < reader->settings.size_bytes
                                  ? pipeline_acquire(reader->stream.pipeline, idle)
                                  : NULL;

        if (batch != NULL) {
            struct pending_batch *pending = pending_at(reader, reader->started_count++);

            pending->batch = batch;
            pending->group.on_error = remember_failure;
            pending->rescue = reader->settings.rescue;
            reader->losses[batch->slot].any = false;
            batch->payload.block_size = disk->block_size;
            batch->payload.metadata_size = reader->settings.with_metadata ? disk->metadata_size : 0;
            if (!fill_extents(reader, batch, error) || !submit_reads(reader, pending, error))
                return false;
            batch->pass = reader->settings.pass;
            batch->progress_bytes = batch_bytes_of(batch, EXTENT_DATA);
        }
        if (!queue_collect(reader->queue, batch == NULL, error) || !publish_finished(reader, error))
            return false;
    }
    return true;
}

/* The kernel ties requests to the thread that submitted them, so this thread also waits for them. */
static bool produce(void *context, struct error *error)
{
    struct device_reader *reader = context;
    struct device *device = reader->settings.device;
    size_t area_bytes = 0;
    uint8_t *area = pipeline_area(reader->stream.pipeline, &area_bytes);

    device_register_area(device, area, area_bytes);

    const bool ok = read_all(reader, error);

    reader->read_bytes = queue_transferred_bytes(reader->queue, OP_READ);
    queue_free(TAKE(reader->queue));
    device_register_area(device, NULL, 0);
    return ok;
}

static bool classify_pages(void *context, uint32_t thread, struct batch *batch, struct error *error)
{
    const struct device_reader *reader = context;

    (void)error;
    find_zeros(batch, reader->granule, &reader->losses[batch->slot],
               reader->scratch + (size_t)thread * BATCH_EXTENTS_MAX);
    return true;
}

static void free_reader(struct stream *stream)
{
    struct device_reader *reader = container_of(stream, struct device_reader, stream);

    for (uint32_t i = 0; reader->pending_batches != NULL && i < pipeline_slots(stream->pipeline); i++)
        free(reader->pending_batches[i].failed);
    queue_free(reader->queue);
    free(reader->pending_batches);
    free(reader->losses);
    free(reader->scratch);
    free(reader);
}

static void choose_units(struct device_reader *reader)
{
    reader->plan = queue_plan(reader->queue, PLAN_READ);
    reader->granule = max_u64(PAGE_BYTES, reader->settings.device->block_bytes);
    reader->stride = common_multiple(LEAF_BYTES, reader->plan.unit.size, STRIDE_MAX);
    reader->stride = common_multiple(reader->stride, reader->plan.boundaries[0].size, STRIDE_MAX);
    reader->stride = common_multiple(reader->stride, reader->plan.optimal.size, STRIDE_MAX);
}

struct stream *device_reader_open(struct task *task, struct device_reader_settings settings,
                                  struct error *error)
{
    struct device_reader *reader = allocate(1, sizeof *reader, error);

    if (reader == NULL)
        return NULL;
    *reader = (struct device_reader){.stream = {.task = task, .free = free_reader}, .settings = settings};

    CLEANUP(stream_closep) struct stream *stream = &reader->stream;

    stream->pipeline = pipeline_new(task, (struct producer){produce, reader, SPARE_BATCHES, false}, error);
    reader->queue = queue_new(task, settings.device, error);
    if (stream->pipeline == NULL || reader->queue == NULL)
        return NULL;
    reader->pending_batches =
        allocate(pipeline_slots(stream->pipeline), sizeof *reader->pending_batches, error);
    reader->losses = allocate(pipeline_slots(stream->pipeline), sizeof *reader->losses, error);
    reader->scratch = allocate((size_t)task->threads * BATCH_EXTENTS_MAX, sizeof *reader->scratch, error);
    if (reader->pending_batches == NULL || reader->losses == NULL || reader->scratch == NULL)
        return NULL;
    choose_units(reader);
    if (settings.reads_little || settings.changes != NULL)
        pipeline_expect_little(stream->pipeline);
    stream_add_filter(stream, (struct filter){.step = {.work = classify_pages, .context = reader}});
    if (settings.with_digests && !filter_hash_leaves(stream, error))
        return NULL;
    return TAKE(stream);
}

uint64_t device_reader_read_bytes(struct stream *stream)
{
    const struct device_reader *reader = container_of(stream, struct device_reader, stream);

    return min_u64(reader->read_bytes, reader->settings.size_bytes);
}
