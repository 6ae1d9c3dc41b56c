#include "stream/image_reader.h"

#include "image/codec.h"
#include "image/point.h"

#include <assert.h>
#include <string.h>

enum {
    OPEN_TRIES = 5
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

static bool is_same_disk(const struct image_reader *a, const struct image_reader *b)
{
    const struct image_trailer *of_a = decoder_trailer(a->decoder);
    const struct image_trailer *of_b = decoder_trailer(b->decoder);

    return memcmp(a->header->id, b->header->id, IMAGE_ID_BYTES) == 0 ||
           (of_a != NULL && of_b != NULL && memcmp(of_a->digest, of_b->digest, DIGEST_BYTES) == 0);
}

struct image_reader *image_reader_reopen(const struct image_reader *open, enum image_view view,
                                         struct error *error)
{
    struct image_settings settings = open->settings;

    settings.input.only_file = true;
    settings.view = view;

    CLEANUP(image_reader_closep)
    struct image_reader *image = image_reader_open(open->task, input_path(open->input), settings, error);

    if (image == NULL)
        return NULL;
    if (is_same_disk(image, open))
        return TAKE(image);
    error_set(error, NSCLONE_FAILED, "%s was replaced while it was read", input_name(open->input));
    return NULL;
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

        if (batch == NULL || !decoder_next(image->decoder, batch, true, NULL, error)) {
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
