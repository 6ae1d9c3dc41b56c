#include "stream/device_writer.h"

#include "base/early_sync.h"
#include "base/extent_list.h"
#include "engine/write_strategy.h"
#include "engine/zeroer.h"

#include <assert.h>

/* A batch that is not released yet, because writes are in flight from its memory. */
struct held_batch {
    struct batch *batch;
    struct request_group writes;
};

struct writer {
    struct write_context context;
    struct write_strategy *strategy;
    struct stream *stream;
    struct held_batch *held; /* one for each of the pipeline's slots */
    struct extent_list unreadable;
    struct early_sync early_sync;
};

static uint64_t written_so_far(const struct writer *writer)
{
    return queue_transferred_bytes(writer->context.queue, OP_WRITE);
}

static bool release_written_batches(struct writer *writer, bool wait, struct error *error)
{
    if (!queue_collect(writer->context.queue, wait, error))
        return false;
    for (uint32_t slot = 0; slot < pipeline_slots(writer->stream->pipeline); slot++) {
        struct held_batch *held = &writer->held[slot];

        if (held->batch != NULL && held->writes.pending == 0) {
            stream_release(writer->stream, held->batch);
            held->batch = NULL;
        }
    }
    return true;
}

/* While it waits, it completes writes and releases the batches that are written. */
static bool take_batch(struct writer *writer, struct batch **batch, struct error *error)
{
    while (!queue_is_idle(writer->context.queue) && !pipeline_is_ready(writer->stream->pipeline)) {
        if (!release_written_batches(writer, true, error))
            return false;
    }
    if (!pipeline_is_ready(writer->stream->pipeline) &&
        !early_sync_offer(&writer->early_sync, writer->context.task, written_so_far(writer), error))
        return false;
    return stream_take(writer->stream, batch, error);
}

static bool put_batch(struct writer *writer, struct batch *batch, struct error *error)
{
    struct held_batch *held = &writer->held[batch->slot];

    assert(held->batch == NULL);
    held->batch = batch;
    for (size_t i = 0; i < batch->extent_count; i++) {
        const struct extent *extent = &batch->extents[i];
        const struct payload payload = payload_after(batch->payload, extent->position);
        const struct listed_extent listed = {extent->start, extent->end, extent->kind};

        if (!writer->strategy->put(writer->strategy, extent, payload, &held->writes, error))
            return false;
        if (extent->kind == EXTENT_UNREADABLE && !extent_list_add(&writer->unreadable, listed, error))
            return false;
    }
    return release_written_batches(writer, false, error);
}

/* Unreadable extents have been zeroed by now, so they read as zeros wherever they cannot be marked. */
static bool mark_unreadable(struct writer *writer, struct error *error)
{
    struct device *device = writer->context.device;
    struct listed_extent listed;

    while (extent_list_next(&writer->unreadable, &listed, error)) {
        const struct range blocks = {align_up(listed.start, device->block_bytes),
                                     align_down(listed.end, device->block_bytes)};

        if (listed.start == listed.end)
            return true;
        if (!device_mark_unreadable(device, blocks, error))
            return false;
    }
    return false;
}

static bool finish_pass(struct writer *writer, struct error *error)
{
    struct device *device = writer->context.device;
    const uint64_t size = device->disk.size_bytes;

    if (!writer->strategy->finish(writer->strategy, error) ||
        !queue_wait(writer->context.queue, NULL, error) || !mark_unreadable(writer, error))
        return false;
    if (!early_sync_finish(&writer->early_sync, writer->context.task, error))
        return false;

    /* A file's last block was written whole, which may have made the file too long. */
    if (align_up(writer->context.size_bytes, device->block_bytes) > size &&
        !device_resize(device, size, error))
        return false;
    return release_written_batches(writer, false, error);
}

static void writer_free(struct writer *writer)
{
    if (writer == NULL)
        return;
    early_sync_close(&writer->early_sync);
    queue_free(writer->context.queue);
    device_register_area(writer->context.device, NULL, 0);
    if (writer->strategy != NULL)
        writer->strategy->free(writer->strategy);
    write_coalescer_free(writer->context.coalescer);
    extent_list_close(&writer->unreadable);
    free(writer->held);
    free(writer);
}

DEFINE_CLEANUP(writer_free, struct writer)

static struct writer *writer_new(struct stream *stream, const struct device_writer_settings *settings,
                                 bool is_later_pass, struct error *error)
{
    struct task *task = stream->task;
    struct device *device = settings->device;
    const struct disk *disk = settings->disk;
    const struct payload format = {.block_size = disk->block_size, .metadata_size = disk->metadata_size};
    CLEANUP(writer_freep) struct writer *writer = allocate(1, sizeof *writer, error);
    size_t area_bytes = 0;
    uint8_t *area = pipeline_area(stream->pipeline, &area_bytes);

    if (writer == NULL)
        return NULL;
    writer->context = (struct write_context){.task = task,
                                             .device = device,
                                             .format = format,
                                             .size_bytes = disk->size_bytes,
                                             .holes = settings->holes,
                                             .is_later_pass = is_later_pass};
    writer->stream = stream;

    /* A namespace's cache is small, and unlike a write, a sync cannot be repeated after a lost connection. */
    writer->early_sync =
        (struct early_sync){.fd = device->link == NULL ? device->fd : -1, .name = device->name};
    writer->held = allocate(pipeline_slots(stream->pipeline), sizeof *writer->held, error);
    if (writer->held == NULL)
        return NULL;
    writer->context.queue = queue_new(task, device, error);
    if (writer->context.queue == NULL)
        return NULL;
    writer->context.coalescer = write_coalescer_new(writer->context.queue, format, error);
    if (writer->context.coalescer == NULL)
        return NULL;
    if (device->disk.zone_bytes != 0)
        writer->strategy = write_zoned_new(writer->context, error);
    else
        writer->strategy = write_conventional_new(writer->context, error);
    if (writer->strategy == NULL)
        return NULL;
    device_register_area(device, area, area_bytes);
    return TAKE(writer);
}

bool device_writer_write_pass(struct stream *stream, struct batch *first,
                              struct device_writer_settings settings, uint64_t *written_bytes,
                              struct error *error)
{
    CLEANUP(writer_freep) struct writer *writer = writer_new(stream, &settings, first->pass > 0, error);

    if (writer == NULL)
        return false;
    for (struct batch *batch = first;;) {
        const bool is_last = batch->range.end == settings.stream_bytes;

        if (settings.visit != NULL && !settings.visit(settings.context, batch, error))
            return false;
        if (!put_batch(writer, batch, error))
            return false;
        if (is_last)
            break;
        if (!take_batch(writer, &batch, error))
            return false;
        if (batch == NULL)
            return fail(error, NSCLONE_FAILED, "internal error: a pass ended early");
    }
    if (!finish_pass(writer, error))
        return false;
    *written_bytes += written_so_far(writer);
    return true;
}

bool device_writer_discard(struct task *task, struct device *device, uint64_t size_bytes, struct error *error)
{
    const struct range blocks = {0, align_down(size_bytes, device->block_bytes)};
    CLEANUP(zeroer_freep) struct zeroer *zeroer = NULL; /* declared first, so that it outlives the queue */
    CLEANUP(queue_freep) struct queue *queue = queue_new(task, device, error);

    if (queue == NULL)
        return false;
    zeroer = zeroer_new(task, device, queue, false, error);
    if (zeroer == NULL || !zeroer_discard(zeroer, blocks, error))
        return false;
    return zeroer_finish(zeroer, error);
}

bool device_writer_flush(struct task *task, struct device *device, struct error *error)
{
    CLEANUP(queue_freep) struct queue *queue = queue_new(task, device, error);

    if (queue == NULL || !queue_submit(queue, (struct request){.operation = OP_FLUSH}, NULL, error))
        return false;
    return queue_wait(queue, NULL, error);
}
