#include "stream/filters.h"

static void free_codec(void *codec)
{
    codec_free(codec);
}

static bool add_codec(struct stream *stream, struct step step, struct codec_settings settings,
                      struct error *error)
{
    settings.threads = stream->task->threads;
    step.context = codec_new(settings, error);
    if (step.context == NULL)
        return false;
    stream_add_filter(stream, (struct filter){step, free_codec});
    return true;
}

bool filter_hash_leaves(struct stream *stream, struct error *error)
{
    return add_codec(stream, (struct step){.work = codec_digest}, (struct codec_settings){0}, error);
}

bool filter_drop_metadata(struct stream *stream, struct error *error)
{
    return add_codec(stream, (struct step){.work = codec_drop_metadata}, (struct codec_settings){0}, error);
}

static void free_fingerprinter(void *fingerprinter)
{
    fingerprinter_free(fingerprinter);
}

bool filter_fingerprint_pages(struct stream *stream, const struct fingerprint_key *key, struct error *error)
{
    if (stream->has_fingerprints)
        return true;

    struct fingerprinter *fingerprinter = fingerprinter_new(key, stream->task->threads, error);

    if (fingerprinter == NULL)
        return false;
    stream_add_filter(
        stream, (struct filter){{.work = fingerprint_batch, .context = fingerprinter}, free_fingerprinter});
    stream->has_fingerprints = true;
    return true;
}

bool filter_compress(struct stream *stream, uint32_t level, enum frame_layout layout, struct error *error)
{
    const struct codec_settings settings = {.level = level, .layout = layout};

    return add_codec(stream, (struct step){.work = codec_compress}, settings, error);
}

static bool add_to_digest(void *digest, uint32_t thread, struct batch *batch, struct error *error)
{
    (void)thread;
    return disk_digest_add(digest, batch, error);
}

void filter_digest_disk(struct stream *stream, struct disk_digest *digest)
{
    stream_add_filter(stream, (struct filter){.step = {add_to_digest, digest, .in_order = true}});
}
