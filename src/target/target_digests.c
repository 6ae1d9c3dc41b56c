#include "target/target_digests.h"

#include "device/changes.h"
#include "device/stack.h"
#include "stream/device_reader.h"
#include "stream/filters.h"

/* A device serves one thread at a time, so the target is opened once more. */
static struct stream *open_stream(struct target_digests *digests, const struct target *target,
                                  struct error *error)
{
    struct device *device =
        device_open(target->task, target->sink.name, ACCESS_UNCLAIMED, target->settings.io, NULL, error);

    digests->device = device;
    if (device == NULL || !device_settle(device, error))
        return NULL;
    if (!same_object(&device->status, &target->device->status)) {
        error_set(error, NSCLONE_REFUSED, "%s changed while it was being opened", device->name);
        return NULL;
    }

    const uint64_t size = min_u64(device->disk.size_bytes, target->contents.disk.size_bytes);
    const enum nsclone_map map =
        device->disk.hole_reads == HOLES_READ_ZEROS ? NSCLONE_MAP_AUTO : NSCLONE_MAP_FULL;

    digests->map = map_open(target->task, device, map, (struct range){0, size}, error);
    if (digests->map == NULL)
        return NULL;

    const struct device_reader_settings settings = {
        .device = device,
        .size_bytes = size,
        .map = digests->map,
        .with_metadata = true,
        .with_digests = true,
        .rescue = true,
        .unwritten_is_unreadable = true,
    };

    const struct fingerprint_key *key = target->sink.fingerprint_key;
    CLEANUP(stream_closep) struct stream *stream = device_reader_open(target->task, settings, error);

    if (stream == NULL || (key != NULL && !filter_fingerprint_pages(stream, key, error)))
        return NULL;
    return TAKE(stream);
}

bool target_digests_start(struct target_digests *digests, struct target *target, struct error *error)
{
    struct stream *stream = NULL; /* a new file holds nothing */

    if (target->device != NULL) {
        stream = open_stream(digests, target, error);
        if (stream == NULL)
            return false;
    }
    digests->baseline =
        (struct baseline){.leaves.holes_equal_zeros = true, .digest_to_seed = &target->digest};
    return baseline_start(&digests->baseline, stream, error);
}

void target_digests_close(struct target_digests *digests)
{
    baseline_close(&digests->baseline);
    map_close(TAKE(digests->map));
    device_close(TAKE(digests->device));
}
