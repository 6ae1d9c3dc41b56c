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
    stream_add_filter(stream, (struct filter){step, .free = free_codec});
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

struct cutter {
    struct cut cut;
    struct codec *codec;
};

static bool cut_batch(void *context, uint32_t thread, struct batch *batch, struct error *error)
{
    const struct cutter *cutter = context;
    const struct cut *cut = &cutter->cut;
    const uint64_t end = batch->range.end == cut->old_size_bytes ? cut->new_size_bytes : batch->range.end;

    if (batch->range.end > cut->offset) {
        batch_truncate(batch, cut->offset);
        batch_clear_gaps(batch);

        const bool cuts_leaf =
            batch->leaf_count > 0 && batch->leaves[batch->leaf_count - 1].start + LEAF_BYTES > cut->offset;

        if (cuts_leaf && !codec_digest_from(cutter->codec, thread, batch, batch->leaf_count - 1, error))
            return false;
    }
    if (batch->range.end < end && batch->extent_count == BATCH_EXTENTS_MAX)
        return fail(error, NSCLONE_FAILED, "a record of the image has too many extents to be cut");
    batch_append(batch, EXTENT_HOLE, end);
    return true;
}

static void free_cutter(void *context)
{
    struct cutter *cutter = context;

    codec_free(cutter->codec);
    free(cutter);
}

bool filter_cut(struct stream *stream, struct cut cut, struct error *error)
{
    struct cutter *cutter = allocate(1, sizeof *cutter, error);

    if (cutter == NULL)
        return false;

    /* Only the leaf that is cut is hashed again. No baseline reaches past the cut, so that leaf is wanted. */
    stream_add_filter(
        stream,
        (struct filter){{.work = cut_batch, .context = cutter}, free_cutter, .allows_unwanted_leaves = true});
    *cutter =
        (struct cutter){cut, codec_new((struct codec_settings){.threads = stream->task->threads}, error)};
    return cutter->codec != NULL;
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
    stream_add_filter(stream, (struct filter){{.work = fingerprint_batch, .context = fingerprinter},
                                              .free = free_fingerprinter});
    stream->has_fingerprints = true;
    return true;
}

bool filter_compress(struct stream *stream, struct codec_settings settings, struct error *error)
{
    return add_codec(stream, (struct step){.work = codec_compress}, settings, error);
}

static bool add_to_digest(void *digest, uint32_t thread, struct batch *batch, struct error *error)
{
    (void)thread;
    return disk_digest_add(digest, batch, error);
}

void filter_digest_disk(struct stream *stream, struct disk_digest *digest)
{
    stream_add_filter(stream, (struct filter){.step = {add_to_digest, digest, .in_order = true},
                                              .allows_unwanted_leaves = true});
}
