#include "image/decoder.h"

#include "base/bytes.h"
#include "image/detect_format.h"
#include "image/index.h"
#include "image/record_reader.h"

#include <inttypes.h>
#include <stdlib.h>

struct decoder {
    struct input *input;
    struct image_header header;
    struct image_trailer trailer;
    bool has_trailer;
    uint32_t pass;
    uint64_t reached; /* the offset on the disk at which the next record must start */
    uint8_t header_digest[DIGEST_BYTES];
    struct frame frame;
    struct index_builder index;
};

static bool damaged(const struct decoder *decoder, uint64_t position, const char *problem,
                    struct error *error)
{
    return format_damaged(error, input_name(decoder->input), position, problem);
}

static bool expect_node(void *context, const uint8_t *content, size_t bytes, uint64_t *position,
                        struct error *error)
{
    struct decoder *decoder = context;
    struct frame *frame = &decoder->frame;

    *position = input_position(decoder->input);
    if (!frame_read(frame, decoder->input, TAG_INDEX, error))
        return false;
    if (frame->content_bytes != bytes || memcmp(frame->content, content, bytes) != 0)
        return damaged(decoder, *position, "the index does not match the records", error);
    return true;
}

bool decoder_has_more(struct decoder *decoder, bool *more, struct error *error)
{
    *more = decoder->reached < decoder->header.disk.size_bytes;
    if (*more || !header_has(&decoder->header, FEATURE_PASSES))
        return true;
    if (!frame_is_next(decoder->input, TAG_RECORD, more, error))
        return false;
    if (*more) {
        decoder->pass++;
        decoder->reached = 0;
    }
    return true;
}

bool decoder_next(struct decoder *decoder, struct batch *batch, bool with_frames,
                  struct deferred_copies *copies, struct error *error)
{
    const struct record_reader reader = {decoder->input, &decoder->header, &decoder->frame, copies};
    const uint64_t position = input_position(decoder->input);

    if (!record_read_table(reader, position, batch, error))
        return false;
    if (batch->range.start != decoder->reached || batch->pass != decoder->pass)
        return damaged(decoder, position, "a record does not follow the one before it", error);
    decoder->reached = batch->range.end;
    if (with_frames && !record_read_frames(reader, batch, error))
        return false;
    if (!with_frames && !record_skip_frames(reader, batch, error))
        return false;
    return index_add(&decoder->index, batch, position, error);
}

static bool read_trailer(struct decoder *decoder, struct image_trailer *trailer, struct error *error)
{
    const uint64_t position = input_position(decoder->input);

    if (!frame_read(&decoder->frame, decoder->input, TAG_TRAILER, error))
        return false;

    const char *problem = trailer_decode(decoder->frame.content, decoder->frame.content_bytes, trailer);

    if (problem != NULL)
        return damaged(decoder, position, problem, error);
    return true;
}

static bool same_totals(const struct image_trailer *a, const struct image_trailer *b)
{
    return a->index_position == b->index_position && a->record_count == b->record_count &&
           a->passes == b->passes && a->data_extents == b->data_extents &&
           memcmp(a->bytes, b->bytes, sizeof a->bytes) == 0 &&
           memcmp(a->digest, b->digest, DIGEST_BYTES) == 0;
}

static bool digest_content(struct frame *frame, uint8_t digest[DIGEST_BYTES], struct error *error)
{
    hasher_begin(&frame->hasher);
    hasher_add(&frame->hasher, frame->content, frame->content_bytes);
    return hasher_end(&frame->hasher, digest, error);
}

static bool expect_spare_header(struct decoder *decoder, struct error *error)
{
    const uint64_t position = input_position(decoder->input);
    uint8_t digest[DIGEST_BYTES];

    if (!frame_read(&decoder->frame, decoder->input, TAG_SPARE_HEADER, error) ||
        !digest_content(&decoder->frame, digest, error))
        return false;
    if (memcmp(digest, decoder->header_digest, DIGEST_BYTES) != 0)
        return damaged(decoder, position, "the two headers differ", error);
    return true;
}

bool decoder_finish(struct decoder *decoder, struct error *error)
{
    struct image_trailer trailer;
    const uint8_t *rest = NULL;
    size_t rest_bytes = 0;

    if (!index_end(&decoder->index, error) || !expect_spare_header(decoder, error))
        return false;
    if (!read_trailer(decoder, &trailer, error) || !input_peek(decoder->input, 1, &rest, &rest_bytes, error))
        return false;

    const uint64_t end = input_position(decoder->input);

    if (header_is_layered(&decoder->header))
        memcpy(decoder->index.trailer.digest, trailer.digest, DIGEST_BYTES);
    if (!same_totals(&trailer, &decoder->index.trailer))
        return damaged(decoder, end - TRAILER_FRAME_BYTES, "the trailer does not match the records", error);
    if (rest_bytes > 0)
        return damaged(decoder, end, "bytes follow the trailer", error);
    if (!decoder->has_trailer) {
        decoder->trailer = trailer;
        decoder->has_trailer = true;
    }
    return true;
}

/* Reads a file's trailer first, so that a truncated file is refused before any of it is used. */
static bool read_trailer_ahead(struct decoder *decoder, struct error *error)
{
    struct input *input = decoder->input;
    const uint64_t resume = input_position(input);
    const uint64_t size = input_size(input);
    bool is_there = false;

    if (size == BYTES_UNKNOWN)
        return true;
    input_seek(input, max_u64(size, resume + TRAILER_FRAME_BYTES) - TRAILER_FRAME_BYTES);
    if (!frame_is_next(input, TAG_TRAILER, &is_there, error))
        return false;
    if (!is_there)
        return fail(error, NSCLONE_DAMAGED,
                    "%s has no trailer at its end (byte %" PRIu64
                    "): it was cut short, or bytes were added; use another copy of the image",
                    input_name(input), size);
    decoder->has_trailer = read_trailer(decoder, &decoder->trailer, error);
    input_seek(input, resume);
    return decoder->has_trailer;
}

/* Decodes the header from the frame that was read last. */
static bool take_header(struct decoder *decoder, struct error *error)
{
    struct image_header *header = &decoder->header;

    if (!digest_content(&decoder->frame, decoder->header_digest, error))
        return false;

    const char *problem = header_decode(decoder->frame.content, decoder->frame.content_bytes, header);

    if (problem != NULL)
        return damaged(decoder, 0, problem, error);
    memcpy(header->id, decoder->frame.id, IMAGE_ID_BYTES);
    if (!header_is_supported(header))
        return fail(error, NSCLONE_REFUSED,
                    "%s needs a newer nsclone: it has format version %u and features %" PRIx64 "h",
                    input_name(decoder->input), header->version, header->features);
    return true;
}

static bool read_ends(struct decoder *decoder, struct error *error)
{
    struct input *input = decoder->input;
    const uint8_t *start = NULL;
    size_t bytes = 0;

    if (!input_peek(input, PACKED_MAGIC_BYTES + FRAME_START_BYTES, &start, &bytes, error))
        return false;

    const bool packed = bytes >= PACKED_MAGIC_BYTES && memcmp(start, packed_magic, PACKED_MAGIC_BYTES) == 0;

    if (!packed && (bytes < FRAME_START_BYTES || !frame_starts(start, TAG_HEADER)))
        return refuse_other_format(input, error);
    if (!input_read(input, NULL, packed ? PACKED_MAGIC_BYTES : 0, error) ||
        !frame_read(&decoder->frame, input, TAG_HEADER, error) || !take_header(decoder, error))
        return false;
    if (packed != header_has(&decoder->header, FEATURE_PACKED))
        return damaged(decoder, 0, "the header contradicts its first bytes", error);
    return read_trailer_ahead(decoder, error);
}

/* In a salvage the spare header can replace the header, and the trailer may be missing. */
static bool salvage_ends(struct decoder *decoder, struct error *error)
{
    struct input *input = decoder->input;
    struct frame *frame = &decoder->frame;
    const uint64_t size = input_size(input);
    const struct range head = {0, PACKED_MAGIC_BYTES + 1};
    const struct range tail = {size - min_u64(size, FRAME_BYTES_MAX), size};
    uint64_t position = 0;

    if (!frame_find(frame, input, TAG_HEADER, head, &position, error))
        return false;
    if (position == head.end) {
        if (!frame_find(frame, input, TAG_SPARE_HEADER, tail, &position, error))
            return false;
        if (position == tail.end) {
            input_seek(input, 0);
            return refuse_other_format(input, error);
        }
    }

    frame->ignores_position = true;
    if (!take_header(decoder, error) || !frame_find(frame, input, TAG_TRAILER, tail, &position, error))
        return false;
    if (position < tail.end)
        decoder->has_trailer =
            trailer_decode(frame->content, frame->content_bytes, &decoder->trailer) == NULL;
    return true;
}

struct decoder *decoder_new(struct input *input, struct error *error)
{
    CLEANUP(decoder_freep) struct decoder *decoder = allocate(1, sizeof *decoder, error);

    if (decoder == NULL)
        return NULL;
    decoder->input = input;
    if (input_is_salvaged(input) && !salvage_ends(decoder, error))
        return NULL;
    if (!input_is_salvaged(input) && !read_ends(decoder, error))
        return NULL;
    index_begin(&decoder->index, decoder->header.disk.size_bytes, expect_node, decoder);
    return TAKE(decoder);
}

void decoder_free(struct decoder *decoder)
{
    if (decoder == NULL)
        return;
    frame_close(&decoder->frame);
    index_close(&decoder->index);
    free(decoder);
}

const struct image_header *decoder_header(const struct decoder *decoder)
{
    return &decoder->header;
}

const struct image_trailer *decoder_trailer(const struct decoder *decoder)
{
    return decoder->has_trailer ? &decoder->trailer : NULL;
}
