#include "stream/memory_reader.h"

#include "base/container_of.h"

#include <string.h>

struct memory_reader {
    struct stream stream;
    struct memory_ranges contents;
};

static bool fill_batch(struct batch *batch, const struct memory_ranges *contents, struct error *error)
{
    const struct range *end = contents->ranges + contents->count;
    const uint8_t *data = contents->data;

    batch_reset(batch, 0);
    batch->pass = 1;
    batch->payload.block_size = contents->disk->block_size;
    batch->payload.metadata_size = contents->disk->metadata_size;
    for (const struct range *range = contents->ranges; range < end; range++) {
        batch_append(batch, EXTENT_UNCHANGED, range->start);
        batch_append(batch, EXTENT_DATA, range->end);
    }
    if (!batch_lay_out(batch, PAGE_BYTES))
        return fail(error, NSCLONE_FAILED, "internal error: a batch overflowed");

    payload_clear(batch->payload, batch_stored_bytes(batch));
    for (const struct range *range = contents->ranges; range < end; range++) {
        memcpy(batch_at(batch, range->start).data, data, range->end - range->start);
        data += range->end - range->start;
    }
    return true;
}

static bool produce(void *context, struct error *error)
{
    struct memory_reader *reader = context;
    struct batch *batch = pipeline_await_free_batch(reader->stream.pipeline, error);

    if (batch == NULL || !fill_batch(batch, &reader->contents, error))
        return false;
    pipeline_publish(reader->stream.pipeline, batch);
    return true;
}

static void free_reader(struct stream *stream)
{
    free(container_of(stream, struct memory_reader, stream));
}

struct stream *memory_reader_open(struct task *task, struct memory_ranges contents, struct error *error)
{
    struct memory_reader *reader = allocate(1, sizeof *reader, error);

    if (reader == NULL)
        return NULL;
    *reader = (struct memory_reader){{.task = task, .free = free_reader}, contents};

    CLEANUP(stream_closep) struct stream *stream = &reader->stream;

    stream->pipeline = pipeline_new(task, (struct producer){.produce = produce, .context = reader}, error);
    if (stream->pipeline == NULL)
        return NULL;
    pipeline_expect_little(stream->pipeline);
    return TAKE(stream);
}
