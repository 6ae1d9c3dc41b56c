/* The stream of an image reader: image_reader_stream and image_reader_for_each. */
#include "stream/image_reader.h"

#include "base/container_of.h"
#include "base/crc32c.h"
#include "image/input_window.h"
#include "image/merger.h"
#include "stream/filters.h"

#include <assert.h>
#include <string.h>

enum {
    SPARE_BATCHES = 4
};

struct image_stream {
    struct stream stream;
    struct image_reader *image;
    struct image_stream_settings settings;
    struct codec *codec;            /* only with CONTENT_DATA */
    struct deferred_copies *copies; /* likewise; for each slot */
    struct merger *merger;          /* only for a chain */
    struct range rest;              /* of the chain's disk, that is still to be read */
    bool is_whole;
    bool checks_digest;
    struct disk_digest digest;
};

/* The decoder itself checks the digest of an image that is not layered. The digest of an incremental cannot
 * be worked out without its parent. A salvage relies on the leaf digests alone. */
static bool must_check_digest(const struct image_reader *image, const struct image_stream_settings *settings)
{
    if (input_is_salvaged(image->input) || settings->leaves.end != 0)
        return false;
    if (image->chain != NULL)
        return image->chain->floor == NULL;
    return header_is_layered(image->header) && !header_has(image->header, FEATURE_PARENT) &&
           !settings->skips_layered_digest && settings->content != CONTENT_CHECKSUMS;
}

static bool has_more(const struct image_stream *self, bool *more, struct error *error)
{
    if (!task_tick(self->stream.task, error))
        return false;
    if (self->merger == NULL && self->image->first_record == NULL)
        return decoder_has_more(self->image->decoder, more, error);
    *more = self->merger == NULL || self->rest.start < self->rest.end;
    return true;
}

/* The batch keeps its own memory, and is expanded anew. */
static void take_first_record(struct image_reader *image, struct batch *batch)
{
    struct batch *record = TAKE(image->first_record);
    const struct payload memory = batch->payload;
    uint8_t *coded = batch->coded;
    const uint32_t slot = batch->slot;

    *batch = *record;
    batch->payload.data = memory.data;
    batch->payload.metadata = memory.metadata;
    batch->coded = coded;
    batch->slot = slot;
    if (coded != NULL)
        memcpy(coded, record->coded, batch_coded_bytes(record));
    batch_free(record);
}

static struct deferred_copies *copies_of(const struct image_stream *self, const struct batch *batch)
{
    return self->copies != NULL ? &self->copies[batch->slot] : NULL;
}

static bool read_record(struct image_stream *self, struct batch *batch, struct error *error)
{
    struct image_reader *image = self->image;
    const uint64_t position = input_position(image->input);
    const struct range part = self->settings.checked_part;
    const bool checks_crc =
        self->settings.content == CONTENT_CHECKSUMS && part.start <= position && position < part.end;

    if (image->first_record != NULL) {
        take_first_record(image, batch);
        return true;
    }
    image->record_position = position;
    if (!decoder_next(image->decoder, batch, self->settings.content == CONTENT_DATA || checks_crc,
                      copies_of(self, batch), error))
        return false;
    if (!checks_crc)
        return true;
    batch->progress_bytes = batch_coded_bytes(batch);
    if (crc32c(batch->coded, batch_coded_bytes(batch)) != batch->coded_crc)
        return format_damaged(error, input_name(image->input), position,
                              "a record's data fails its checksum");
    return true;
}

static bool fill_batch(struct image_stream *self, struct batch *batch, struct error *error)
{
    batch->progress_bytes = 0;
    if (self->merger != NULL &&
        !merger_load(self->merger, batch, &self->rest, 1, copies_of(self, batch), error))
        return false;
    if (self->merger == NULL && !read_record(self, batch, error))
        return false;
    self->rest.start = batch->range.end;
    if (!self->is_whole)
        merger_shift(self->merger, batch, self->settings.leaves.start);
    for (size_t i = 0; self->is_whole && i < batch->extent_count; i++)
        self->image->streamed_bytes[batch->extents[i].kind] +=
            batch->extents[i].end - batch->extents[i].start;
    if (self->settings.stage != NULL)
        batch->progress_bytes = batch_bytes_of(batch, EXTENT_DATA);
    if (!self->checks_digest)
        return true;
    return disk_digest_add(&self->digest, batch, error);
}

static bool check_end(struct image_stream *self, struct error *error)
{
    const struct image_reader *image = self->image;
    uint8_t digest[DIGEST_BYTES];

    if (self->merger == NULL && !decoder_finish(image->decoder, error))
        return false;
    if (!self->checks_digest)
        return true;
    if (!disk_digest_end(&self->digest, image->task, digest, error))
        return false;
    if (memcmp(digest, decoder_trailer(image->decoder)->digest, DIGEST_BYTES) != 0)
        return format_damaged(error, input_name(image->input), 0, "its layers do not come to its digest");
    return true;
}

static bool produce(void *context, struct error *error)
{
    struct image_stream *self = context;
    bool more = false;

    while (has_more(self, &more, error)) {
        if (!more)
            return check_end(self, error);

        struct batch *batch = pipeline_await_free_batch(self->stream.pipeline, error);

        if (batch == NULL || !fill_batch(self, batch, error))
            return false;
        pipeline_publish(self->stream.pipeline, batch);
    }
    return false;
}

static void free_stream(struct stream *stream)
{
    struct image_stream *self = container_of(stream, struct image_stream, stream);

    /* The input gets its memory back, for the next stream. */
    for (uint32_t slot = 0; self->copies != NULL && slot < pipeline_slots(stream->pipeline); slot++)
        deferred_copies_run(&self->copies[slot]);
    free(self->copies);
    merger_free(self->merger);
    codec_free(self->codec);
    disk_digest_close(&self->digest);
    free(self);
}

static bool expand_batch(void *context, uint32_t thread, struct batch *batch, struct error *error)
{
    const struct image_stream *self = context;

    deferred_copies_run(copies_of(self, batch));
    if (self->merger != NULL)
        return merger_assemble(self->merger, thread, batch, error);
    return codec_decode(self->codec, thread, batch, error);
}

static bool prepare_decoding(struct image_stream *self, struct error *error)
{
    const struct image_reader *image = self->image;
    const bool with_data = self->settings.content == CONTENT_DATA;

    if (with_data) {
        self->codec = codec_new(
            (struct codec_settings){.threads = image->task->threads, .name = input_name(image->input)},
            error);
        self->copies = allocate(pipeline_slots(self->stream.pipeline), sizeof *self->copies, error);
        if (self->codec == NULL || self->copies == NULL)
            return false;
    }
    if (image->chain != NULL) {
        self->merger = merger_new(image->chain, self->codec,
                                  with_data ? pipeline_slots(self->stream.pipeline) : 0, error);
        if (self->merger == NULL)
            return false;
    }
    if (with_data)
        stream_add_filter(&self->stream, (struct filter){.step = {.work = expand_batch, .context = self},
                                                         .allows_unwanted_leaves = true});
    return true;
}

struct stream *image_reader_stream(struct image_reader *image, struct image_stream_settings settings,
                                   struct error *error)
{
    const struct image_trailer *totals = image_reader_totals(image);
    const bool is_whole = settings.leaves.end == 0;
    struct image_stream *self = allocate(1, sizeof *self, error);

    assert(image->chain != NULL ? settings.content != CONTENT_CHECKSUMS : !image->has_streamed);
    assert(is_whole || (image->chain != NULL && settings.content == CONTENT_DATA));
    if (self == NULL)
        return NULL;
    *self = (struct image_stream){
        /* A salvage finds out only by expanding which leaves are lost. */
        .stream = {.task = image->task,
                   .free = free_stream,
                   .takes_early_filter = !input_is_salvaged(image->input)},
        .image = image,
        .settings = settings,
        .rest = is_whole ? (struct range){0, image->header->disk.size_bytes} : settings.leaves,
        .is_whole = is_whole,
        .checks_digest = must_check_digest(image, &settings),
    };

    const struct producer producer = {produce, self, SPARE_BATCHES, settings.content == CONTENT_TABLES};
    CLEANUP(stream_closep) struct stream *stream = &self->stream;

    if (settings.stage != NULL)
        task_stage(image->task, settings.stage,
                   totals != NULL ? min_u64(totals->bytes[EXTENT_DATA], self->rest.end - self->rest.start)
                                  : 0);
    if (is_whole) {
        image->has_streamed = true;
        memset(image->streamed_bytes, 0, sizeof image->streamed_bytes);
    }
    disk_digest_begin(&self->digest, image->header->disk.size_bytes,
                      image->chain == NULL ? KEEP_DIGESTS : KEEP_NOTHING);
    stream->pipeline = pipeline_new(image->task, producer, error);
    if (stream->pipeline == NULL || !prepare_decoding(self, error))
        return NULL;
    if (settings.drop_metadata && image->header->disk.metadata_size != 0 &&
        !filter_drop_metadata(stream, error))
        return NULL;
    return TAKE(stream);
}

bool image_reader_for_each(struct image_reader *image, struct image_stream_settings settings,
                           bool (*visit)(void *context, const struct batch *batch, struct error *error),
                           void *context, struct error *error)
{
    CLEANUP(stream_closep) struct stream *stream = image_reader_stream(image, settings, error);

    if (stream == NULL)
        return false;
    return stream_for_each(stream, visit, context, error);
}
