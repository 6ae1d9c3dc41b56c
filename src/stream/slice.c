#include "stream/slice.h"

#include "base/container_of.h"
#include "stream/filters.h"

#include <string.h>

enum {
    SPARE_BATCHES = 4
};

struct slice {
    struct stream stream;
    struct stream *whole;
    struct range range;
    struct extent scratch[BATCH_EXTENTS_MAX];
};

/* The extent of the whole stream that holds an offset of the slice, or NULL after an error. */
static const struct extent *reach(struct slice *slice, uint64_t offset, struct error *error)
{
    struct batch *batch = slice->whole->batch;

    while (batch == NULL || batch->range.end <= slice->range.start + offset) {
        if (!stream_next(slice->whole, &batch, error))
            return NULL;
        if (batch == NULL) {
            error_set(error, NSCLONE_FAILED, "internal error: a slice passes the end of its disk");
            return NULL;
        }
    }
    return &batch->extents[batch_extent_at(batch, slice->range.start + offset)];
}

/* Until now, each byte lies as far into the payload as it lies into the batch's range. */
static void pack(struct slice *slice, struct batch *batch)
{
    for (size_t i = 0; i < batch->extent_count; i++) {
        slice->scratch[i] = batch->extents[i];
        slice->scratch[i].position = (uint32_t)(batch->extents[i].start - batch->range.start);
    }
    batch_repack(batch, slice->scratch);
}

/* A batch covers as much as its payload holds, or else one long extent without data. */
static bool fill_batch(struct slice *slice, struct batch *batch, uint64_t start, struct error *error)
{
    const uint64_t size = slice->range.end - slice->range.start;
    uint64_t limit = start + BATCH_DATA_BYTES;

    batch_reset(batch, start);
    batch->pass = 0;
    while (batch->range.end < min_u64(limit, size)) {
        const uint64_t at = batch->range.end;
        const struct extent *extent = reach(slice, at, error);

        if (extent == NULL)
            return false;

        const struct batch *from = slice->whole->batch;
        const uint64_t extent_end = min_u64(extent->end - slice->range.start, size);

        if (at == start && extent->kind != EXTENT_DATA)
            limit = max_u64(limit, align_down(extent_end, LEAF_BYTES));
        batch_append(batch, extent->kind, min_u64(extent_end, limit));
        batch->payload.block_size = from->payload.block_size;
        if (extent->kind == EXTENT_DATA)
            memcpy(batch->payload.data + (at - start), batch_at(from, slice->range.start + at).data,
                   batch->range.end - at);
    }
    pack(slice, batch);
    batch->progress_bytes = batch_bytes_of(batch, EXTENT_DATA);
    return true;
}

static bool produce(void *context, struct error *error)
{
    struct slice *slice = context;

    for (uint64_t reached = 0; reached < slice->range.end - slice->range.start;) {
        struct batch *batch = pipeline_await_free_batch(slice->stream.pipeline, error);

        if (batch == NULL || !fill_batch(slice, batch, reached, error))
            return false;
        reached = batch->range.end;
        pipeline_publish(slice->stream.pipeline, batch);
    }
    return stream_for_each(slice->whole, NULL, NULL, error);
}

static void free_slice(struct stream *stream)
{
    struct slice *slice = container_of(stream, struct slice, stream);

    stream_close(slice->whole);
    free(slice);
}

struct stream *slice_open(struct stream *whole, struct range range, struct error *error)
{
    struct slice *slice = whole != NULL ? allocate(1, sizeof *slice, error) : NULL;

    if (slice == NULL) {
        stream_close(whole);
        return NULL;
    }
    slice->stream = (struct stream){.task = whole->task, .free = free_slice};
    slice->whole = whole;
    slice->range = range;

    CLEANUP(stream_closep) struct stream *stream = &slice->stream;

    stream->pipeline =
        pipeline_new(whole->task, (struct producer){produce, slice, SPARE_BATCHES, false}, error);
    if (stream->pipeline == NULL || !filter_hash_leaves(stream, error))
        return NULL;
    return TAKE(stream);
}
