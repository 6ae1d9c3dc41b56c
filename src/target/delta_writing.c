#include "target/delta_writing.h"

#include "delta/unchanged_filter.h"
#include "stream/filters.h"
#include "target/target_digests.h"

static bool write_filtered(struct target *target, struct stream *stream, struct target_digests *held,
                           struct disk_digest *whole, struct error *error)
{
    /* Pages are told apart only by fingerprints, which a digest has to confirm. The digest of a live image is
     * of no use once its metadata is dropped. */
    const bool is_confirmed = !target->contents.has_passes || !target->settings.drop_metadata;

    if (!target_digests_start(held, target, error))
        return false;
    if (!target->contents.has_passes)
        filter_digest_disk(stream, whole);
    if (!filter_drop_unchanged(stream, &held->baseline.leaves,
                               is_confirmed ? target->sink.fingerprint_key : NULL, error))
        return false;
    return target->sink.write(&target->sink, stream, error);
}

bool write_differences(struct target *target, struct stream *stream, uint8_t digest[DIGEST_BYTES],
                       struct error *error)
{
    CLEANUP(target_digests_close) struct target_digests held = {0};
    CLEANUP(disk_digest_close) struct disk_digest whole = {0};

    disk_digest_begin(&whole, target->stream_bytes, KEEP_NOTHING);

    const bool is_written = write_filtered(target, stream, &held, &whole, error);

    /* Its threads use both of the others. */
    stream_close(stream);
    if (!is_written || !baseline_finish(&held.baseline, error))
        return false;
    return disk_digest_end(&whole, target->task, digest, error);
}
