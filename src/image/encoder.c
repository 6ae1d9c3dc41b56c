#include "image/encoder.h"

#include "base/bytes.h"
#include "image/frame.h"
#include "image/index.h"
#include "image/record.h"
#include "image/record_frames.h"

#include <stdlib.h>
#include <sys/random.h>
#include <time.h>

#define ZERO_FRAMES_WARNING_BYTES GIB

struct encoder {
    struct task *task;
    struct output *output;
    bool packed;
    struct image_header header;
    uint64_t zero_frame_bytes;
    struct frame frame;
    struct index_builder index;
    struct batch dataless; /* collects consecutive batches without leaves, so that they share one record */
};

DEFINE_CLEANUP(encoder_free, struct encoder)

static bool write_node(void *context, const uint8_t *content, size_t bytes, uint64_t *position,
                       struct error *error)
{
    struct encoder *encoder = context;

    *position = output_position(encoder->output);
    memcpy(encoder->frame.content, content, bytes);
    return frame_write(&encoder->frame, encoder->output, TAG_INDEX, bytes, error);
}

static bool write_data(void *output, uint8_t *coded, size_t bytes, struct error *error)
{
    return output_write(output, coded, bytes, error);
}

static bool write_zeros(void *output, const uint8_t *constant, size_t bytes, struct error *error)
{
    return output_write(output, constant, bytes, error);
}

static void count_zero_frames(struct encoder *encoder, const struct batch *batch)
{
    const uint64_t before = encoder->zero_frame_bytes;

    encoder->zero_frame_bytes += record_zero_frame_bytes(batch, encoder->packed);
    if (before <= ZERO_FRAMES_WARNING_BYTES && encoder->zero_frame_bytes > ZERO_FRAMES_WARNING_BYTES)
        task_note(encoder->task, NSCLONE_NOTE_WARNING,
                  "the holes take more than 1 GiB in a plain image (32 MiB a TiB); --packed leaves them out");
}

static bool write_record(struct encoder *encoder, const struct batch *batch, struct error *error)
{
    const struct frame_visitor writer = {encoder->output, write_data, write_zeros};
    const uint64_t position = output_position(encoder->output);
    const size_t table_bytes = record_encode(batch, &encoder->header, encoder->frame.content);

    count_zero_frames(encoder, batch);
    if (!frame_write(&encoder->frame, encoder->output, TAG_RECORD, table_bytes, error) ||
        !record_frames_walk(batch, encoder->packed, writer, error))
        return false;
    return index_add(&encoder->index, batch, position, error);
}

static bool flush_dataless(struct encoder *encoder, struct error *error)
{
    if (encoder->dataless.extent_count > 0 && !write_record(encoder, &encoder->dataless, error))
        return false;
    encoder->dataless.extent_count = 0;
    return true;
}

bool encoder_put(struct encoder *encoder, const struct batch *batch, struct error *error)
{
    struct batch *dataless = &encoder->dataless;
    const bool joins =
        batch->leaf_count == 0 && dataless->extent_count + batch->extent_count <= BATCH_EXTENTS_MAX;

    if (!joins && !flush_dataless(encoder, error))
        return false;
    if (batch->leaf_count > 0)
        return write_record(encoder, batch, error);
    if (dataless->extent_count == 0)
        batch_reset(dataless, batch->range.start);
    dataless->pass = batch->pass;
    for (size_t i = 0; i < batch->extent_count; i++)
        batch_append(dataless, batch->extents[i].kind, batch->extents[i].end);
    if (dataless->range.end < encoder->header.disk.size_bytes)
        return true;
    return flush_dataless(encoder, error);
}

bool encoder_finish(struct encoder *encoder, struct image_trailer *trailer, struct error *error)
{
    if (!index_end(&encoder->index, error) ||
        !frame_write(&encoder->frame, encoder->output, TAG_SPARE_HEADER,
                     header_encode(&encoder->header, encoder->frame.content), error))
        return false;
    if (header_is_layered(&encoder->header))
        memcpy(encoder->index.trailer.digest, trailer->digest, DIGEST_BYTES);
    encoder->index.trailer.map = trailer->map;
    encoder->index.trailer.inconsistent = trailer->inconsistent;
    *trailer = encoder->index.trailer;
    return frame_write(&encoder->frame, encoder->output, TAG_TRAILER,
                       trailer_encode(trailer, encoder->frame.content), error);
}

static bool write_header(struct encoder *encoder, struct image_header *header, struct error *error)
{
    struct frame *frame = &encoder->frame;
    struct timespec now;

    if (getrandom(header->id, IMAGE_ID_BYTES, 0) != IMAGE_ID_BYTES)
        return fail(error, NSCLONE_FAILED, "cannot get random bytes: %m");
    clock_gettime(CLOCK_REALTIME, &now);

    if (header->created_ns == 0)
        header->created_ns = (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
    memcpy(frame->id, header->id, IMAGE_ID_BYTES);
    encoder->header = *header;
    if (encoder->packed && !output_write(encoder->output, packed_magic, PACKED_MAGIC_BYTES, error))
        return false;
    return frame_write(frame, encoder->output, TAG_HEADER, header_encode(header, frame->content), error);
}

struct encoder *encoder_new(struct task *task, struct output *output, struct image_header *header,
                            struct error *error)
{
    CLEANUP(encoder_freep) struct encoder *encoder = allocate(1, sizeof *encoder, error);

    if (encoder == NULL)
        return NULL;
    encoder->task = task;
    encoder->output = output;
    encoder->packed = header_has(header, FEATURE_PACKED);
    index_begin(&encoder->index, header->disk.size_bytes, write_node, encoder);
    if (!write_header(encoder, header, error))
        return NULL;
    return TAKE(encoder);
}

void encoder_free(struct encoder *encoder)
{
    if (encoder == NULL)
        return;
    frame_close(&encoder->frame);
    index_close(&encoder->index);
    free(encoder);
}
