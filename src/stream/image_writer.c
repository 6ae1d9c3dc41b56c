#include "stream/image_writer.h"

#include "base/bytes.h"
#include "base/container_of.h"
#include "stream/filters.h"

#include <assert.h>
#include <string.h>

static bool write_batch(void *context, const struct batch *batch, struct error *error)
{
    struct image_writer *writer = context;

    if (!losses_add(writer->losses, batch, error) || !encoder_put(writer->encoder, batch, error))
        return false;
    if (writer->chooser != NULL)
        writer->chooser->learn(writer->chooser, batch);
    return true;
}

static bool write_stream(struct sink *sink, struct stream *stream, struct error *error)
{
    struct image_writer *writer = container_of(sink, struct image_writer, sink);
    const struct codec_settings compression = {
        .level = writer->header.level, .chooser = writer->chooser, .layout = writer->layout};

    assert(writer->encoder != NULL);
    if (header_has(&writer->header, FEATURE_FINGERPRINTS) &&
        !filter_fingerprint_pages(stream, sink->fingerprint_key, error))
        return false;
    if (!filter_compress(stream, compression, error) || !stream_for_each(stream, write_batch, writer, error))
        return false;
    return output_flush(writer->output, error);
}

void image_writer_init(struct image_writer *writer, struct task *task, const char *name,
                       struct losses *losses)
{
    *writer =
        (struct image_writer){.sink = {.name = name, .write = write_stream}, .task = task, .losses = losses};
}

static void choose_format(struct image_writer *writer, struct image_writer_settings settings)
{
    struct image_header *header = &writer->header;
    const bool is_layered = header_is_layered(header);
    const bool is_kept = settings.purpose == IMAGE_TO_KEEP || settings.purpose == IMAGE_TO_BUILD_ON;
    const bool has_pages =
        is_layered ? settings.purpose != IMAGE_TO_SEND_AS_VERSION_1 : settings.purpose == IMAGE_TO_BUILD_ON;

    header->version = has_pages ? FORMAT_PAGES : FORMAT_WHOLE_LEAVES;
    header->features |= header_features_for(&header->disk);
    if (has_pages && is_kept)
        header->features |= FEATURE_FINGERPRINTS;
    writer->layout = FRAME_FOR_EACH_RUN;
    if (settings.packed || is_layered) {
        header->features |= FEATURE_PACKED;
        writer->layout = has_pages && is_kept ? FRAME_FOR_NEAR_RUNS : FRAME_FOR_ALL_RUNS;
    }
}

static bool choose_key(struct image_writer *writer, struct error *error)
{
    struct fingerprint_key *key = &writer->header.fingerprint_key;

    if (writer->header.version < FORMAT_PAGES)
        return true;
    writer->sink.fingerprint_key = key;
    if (!is_zero(key->bytes, sizeof key->bytes))
        return true;
    return fingerprint_key_generate(key, error);
}

bool image_writer_begin(struct image_writer *writer, struct output *output, struct image_header header,
                        struct image_writer_settings settings, struct error *error)
{
    const bool encrypts = settings.keys != NULL && keys_can_encrypt(settings.keys);

    writer->output = output;
    if (output == NULL)
        return false;
    if (encrypts && !output_encrypt(output, settings.keys, error))
        return false;
    writer->header = header;
    writer->header.level = settings.level;
    writer->header.recipients_sum = encrypts ? keys_sum_recipients(settings.keys) : 0;
    writer->chooser = settings.chooser;
    choose_format(writer, settings);
    if (!choose_key(writer, error))
        return false;
    writer->encoder = encoder_new(writer->task, output, &writer->header, error);
    return writer->encoder != NULL;
}

bool image_writer_finish(struct image_writer *writer, const struct disk_summary *summary, struct error *error)
{
    struct image_result *result = &writer->result;

    result->contents = (struct image_trailer){.map = summary->map, .inconsistent = summary->is_inconsistent};
    memcpy(result->contents.digest, summary->digest, DIGEST_BYTES);
    if (!encoder_finish(writer->encoder, &result->contents, error) ||
        !output_finish(writer->output, &result->image_bytes, error))
        return false;
    result->has_contents = true;
    return true;
}

bool image_writer_publish(struct image_writer *writer, struct error *error)
{
    assert(writer->result.has_contents);
    if (!task_tick(writer->task, error))
        return false;
    return output_publish(writer->output, error);
}

void image_writer_close(struct image_writer *writer)
{
    encoder_free(TAKE(writer->encoder));
    output_close(TAKE(writer->output));
}
