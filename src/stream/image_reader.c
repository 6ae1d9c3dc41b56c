#include "stream/image_reader.h"

#include "base/container_of.h"
#include "base/crc32c.h"
#include "image/merger.h"
#include "image/point.h"
#include "stream/filters.h"

#include <assert.h>
#include <string.h>

enum {
    SPARE_BATCHES = 4,
    OPEN_TRIES = 5,
};

struct image_stream {
    struct stream stream;
    struct image_reader *image;
    struct image_stream_settings settings;
    struct codec *codec;   /* only with CONTENT_DATA */
    struct merger *merger; /* only for a chain */
    struct range rest;     /* of the chain's disk, that is still to be read */
    bool is_whole;
    bool checks_digest;
    struct disk_digest digest;
};

/* Takes over the input, which is NULL after an error. */
static struct image_reader *read_header(struct task *task, struct input *input, struct error *error)
{
    if (input == NULL)
        return NULL;

    CLEANUP(image_reader_closep) struct image_reader *image = allocate(1, sizeof *image, error);

    if (image == NULL) {
        input_close(input);
        return NULL;
    }
    *image = (struct image_reader){.task = task, .input = input, .decoder = decoder_new(input, error)};
    if (image->decoder == NULL)
        return NULL;
    image->header = decoder_header(image->decoder);
    return TAKE(image);
}

static bool needs_merging(const struct image_reader *image)
{
    const enum image_view view = image->settings.view;

    if (view == VIEW_FILE)
        return false;
    if (view == VIEW_DISK && !image_reader_can_seek(image) && !header_has(image->header, FEATURE_PARENT))
        return false;
    return header_is_layered(image->header) || input_is_salvaged(image->input);
}

static struct image_reader *open_once(struct task *task, const char *path, struct image_settings settings,
                                      struct error *error)
{
    CLEANUP(image_reader_closep)
    struct image_reader *image = read_header(task, point_open(task, path, settings.input, error), error);

    if (image == NULL)
        return NULL;
    image->settings = settings;
    if (needs_merging(image) && !image_reader_merge(image, error))
        return NULL;
    return TAKE(image);
}

/* A merge may replace an image that is open already, and remove the parent before that is opened. */
struct image_reader *image_reader_open(struct task *task, const char *path, struct image_settings settings,
                                       struct error *error)
{
    struct image_reader *image = open_once(task, path, settings, error);

    for (int tries = 1; image == NULL && error->cause == CAUSE_REPLACED && tries < OPEN_TRIES; tries++)
        image = open_once(task, path, settings, error);
    return image;
}

struct image_reader *image_reader_from_peer(struct task *task, struct byte_stream *peer, struct error *error)
{
    return read_header(task, input_from_byte_stream(task, peer, "the stream", error), error);
}

void image_reader_close(struct image_reader *image)
{
    if (image == NULL)
        return;
    batch_free(image->first_record);
    chain_close(image->chain);
    decoder_free(image->decoder);
    input_close(image->input);
    free(image);
}

bool image_reader_merge(struct image_reader *image, struct error *error)
{
    const struct chain_settings settings = {image->settings.input.keys, image->settings.parent,
                                            image->settings.image_count};

    if (image->chain == NULL)
        image->chain = chain_open(image->task, image->input, image->decoder, settings, error);
    return image->chain != NULL;
}

bool image_reader_was_replaced(const struct image_reader *image)
{
    return image->chain != NULL ? chain_was_replaced(image->chain) : input_was_replaced(image->input);
}

bool image_reader_can_seek(const struct image_reader *image)
{
    return input_size(image->input) != BYTES_UNKNOWN;
}

const struct image_trailer *image_reader_totals(const struct image_reader *image)
{
    return image->chain != NULL ? &image->chain->totals : decoder_trailer(image->decoder);
}

const struct batch *image_reader_peek(struct image_reader *image, struct error *error)
{
    assert(image->chain == NULL && !image->has_streamed);
    if (image->first_record == NULL) {
        struct batch *batch = batch_new(error);

        if (batch == NULL || !decoder_next(image->decoder, batch, true, error)) {
            batch_free(batch);
            return NULL;
        }
        image->first_record = batch;
    }

    struct codec *codec =
        codec_new((struct codec_settings){.threads = 1, .name = input_name(image->input)}, error);
    const bool ok = codec != NULL && codec_decode(codec, 0, image->first_record, error);

    codec_free(codec);
    return ok ? image->first_record : NULL;
}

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
    if (!decoder_next(image->decoder, batch, self->settings.content == CONTENT_DATA || checks_crc, error))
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
    if (self->merger != NULL && !merger_load(self->merger, batch, &self->rest, 1, error))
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

    merger_free(self->merger);
    codec_free(self->codec);
    disk_digest_close(&self->digest);
    free(self);
}

static bool prepare_decoding(struct image_stream *self, struct error *error)
{
    const struct image_reader *image = self->image;
    const bool with_data = self->settings.content == CONTENT_DATA;

    if (with_data) {
        self->codec = codec_new(
            (struct codec_settings){.threads = image->task->threads, .name = input_name(image->input)},
            error);
        if (self->codec == NULL)
            return false;
    }
    if (image->chain != NULL) {
        self->merger = merger_new(image->chain, self->codec,
                                  with_data ? pipeline_slots(self->stream.pipeline) : 0, error);
        if (self->merger == NULL)
            return false;
    }
    if (with_data && self->merger != NULL)
        stream_add_filter(&self->stream,
                          (struct filter){.step = {.work = merger_assemble, .context = self->merger}});
    else if (with_data)
        stream_add_filter(&self->stream,
                          (struct filter){.step = {.work = codec_decode, .context = self->codec}});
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
                   .has_early_digests = !input_is_salvaged(image->input)},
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

bool image_reader_add_doubts(struct image_reader *image, struct range part, struct losses *losses,
                             struct error *error)
{
    struct listed_extent doubt;

    losses->what_happened = "could not be recovered from the image";
    while (extent_list_next(&image->chain->doubtful, &doubt, error)) {
        if (doubt.start == doubt.end)
            return true;
        if (!ranges_overlap((struct range){doubt.start, doubt.end}, part))
            continue;
        doubt = (struct listed_extent){max_u64(doubt.start, part.start) - part.start,
                                       min_u64(doubt.end, part.end) - part.start, EXTENT_UNREADABLE};
        losses->what_happened = "could not be recovered from the image, or only as they were earlier";
        losses->bytes = min_u64(losses->bytes + doubt.end - doubt.start, part.end - part.start);
        if (!extent_list_add(losses->extents, doubt, error))
            return false;
    }
    return false;
}

void warn_of_inconsistent_image(struct task *task, const char *name)
{
    task_alert(
        task,
        "%s was taken from a source in use and may be inconsistent; check its file systems after a restore",
        name);
}

void warn_of_partial_image(struct task *task, const char *name)
{
    task_alert(task, "%s lacks blocks that were unreadable in its source; info --extents lists them", name);
}

struct image_result image_reader_describe(struct image_reader *image)
{
    const struct image_trailer *trailer = decoder_trailer(image->decoder);
    struct image_result result = {
        .has_geometry = true,
        .size_bytes = image->header->disk.size_bytes,
        .block_size = image->header->disk.block_size,
        .has_contents = trailer != NULL,
        .image_bytes =
            image_reader_can_seek(image) ? input_file(image->input).bytes : input_position(image->input),
        .chain_length = image->chain != NULL ? image->chain->image_count : 0,
    };

    if (trailer == NULL)
        return result;
    if (trailer->inconsistent && !image->has_warned)
        warn_of_inconsistent_image(image->task, input_name(image->input));
    image->has_warned = true;
    result.contents = *trailer;
    if (image->chain != NULL && image->has_streamed)
        memcpy(result.contents.bytes, image->streamed_bytes, sizeof image->streamed_bytes);
    return result;
}
