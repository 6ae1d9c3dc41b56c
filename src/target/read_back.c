#include "target/read_back.h"

#include "device/changes.h"

#include <string.h>

struct device_digest {
    struct hasher hasher;
    uint64_t unreadable_bytes;
};

static bool list_leaf(struct extent_list *written, const struct leaf_digest *leaf, struct error *error)
{
    /* An entry that stands for several leaves is either all hole, or has no hole. */
    const uint64_t step = leaf->range.end - leaf->range.start > LEAF_BYTES ? DISK_BYTES_MAX : SECTOR_BYTES;

    for (uint64_t at = leaf->range.start, bit = 0; at < leaf->range.end; at += step, bit++) {
        const bool is_hole = (leaf->holes[bit / 64] >> bit % 64 & 1) != 0;

        if (!is_hole &&
            !extent_list_add(
                written, (struct listed_extent){at, min_u64(at + step, leaf->range.end), EXTENT_DATA}, error))
            return false;
    }
    return true;
}

/* Of a layered disk, only all passes together show which ranges are not holes. */
static bool list_written(struct target *target, struct error *error)
{
    CLEANUP(freep) struct leaf_iterator *leaves = disk_digest_leaves(&target->digest, error);
    const uint64_t size = target->contents.disk.size_bytes;
    struct leaf_digest leaf = {0};

    if (leaves == NULL)
        return false;
    while (leaf.range.end < size) {
        if (!leaves->next(leaves, &leaf, error))
            return false;
        leaf.range.end = min_u64(leaf.range.end, size);
        if (leaf.range.start < size && !list_leaf(target->written, &leaf, error))
            return false;
    }
    return true;
}

static struct map *open_map(struct target *target, struct error *error)
{
    struct device *device = target->device;
    const bool can_skip_holes = device->disk.hole_reads == HOLES_READ_ZEROS || device->disk.zone_bytes != 0;

    if (target->written == NULL)
        return map_open(target->task, device, can_skip_holes ? NSCLONE_MAP_AUTO : NSCLONE_MAP_FULL,
                        (struct range){0, target->contents.disk.size_bytes}, error);
    if (target->is_layered && !list_written(target, error))
        return NULL;
    return map_from_list(target->written, error);
}

static bool add_batch(void *context, const struct batch *batch, struct error *error)
{
    struct device_digest *found = context;

    (void)error;
    digest_disk_add(&found->hasher, batch);
    found->unreadable_bytes += batch_bytes_of(batch, EXTENT_UNREADABLE);
    return true;
}

static void close_digest(struct device_digest *found)
{
    hasher_close(&found->hasher);
}

static bool read_back(struct target *target, struct error *error)
{
    const struct disk *disk = &target->contents.disk;
    struct task *task = target->task;
    CLEANUP(map_closep) struct map *map = open_map(target, error);

    if (map == NULL)
        return false;

    const struct device_reader_settings settings = {
        .device = target->device,
        .size_bytes = disk->size_bytes,
        .map = map,
        .with_metadata = disk->metadata_size != 0,
        .with_digests = true,
        .rescue = target->losses->bytes != 0,
    };
    CLEANUP(stream_closep) struct stream *stream = device_reader_open(task, settings, error);
    CLEANUP(close_digest) struct device_digest found = {0};
    uint8_t digest[DIGEST_BYTES];

    /* With a map, about as much will be read as was just written. */
    task_stage(task, "verifying",
               map->kind == NSCLONE_MAP_FULL ? disk->size_bytes : task->progress.done_bytes);
    digest_disk_begin(&found.hasher, target->stream_bytes);
    if (stream == NULL || !stream_for_each(stream, add_batch, &found, error))
        return false;
    if (found.unreadable_bytes > target->losses->bytes)
        return fail(error, NSCLONE_FAILED, "the target has unreadable blocks of its own; use another drive");
    if (!hasher_end(&found.hasher, digest, error))
        return false;
    target->result.has_verified_bytes = true;
    target->result.verified_bytes = device_reader_read_bytes(stream);
    if (memcmp(digest, target->result.digest, DIGEST_BYTES) != 0)
        return fail(error, NSCLONE_DAMAGED,
                    "%s differs from what was written to it; `nsclone verify --against` shows where",
                    target->device->name);
    return true;
}

bool read_back_if_needed(struct target *target, struct error *error)
{
    const struct device *device = target->device;
    const char *doubt = device_doubt_about_writes(device);

    if (target->settings.delta && (device->holes_may_change || device->thin_volume.exposes_old_data))
        doubt = "is thin, and may show old data beside what was changed";
    if (!target->settings.verify && doubt == NULL)
        return true;
    if (!target->settings.verify)
        task_note(target->task, NSCLONE_NOTE_INFO, "%s %s; reading it back", target->sink.name, doubt);
    target->result.was_read_back = true;
    target->result.is_verified = read_back(target, error);
    return target->result.is_verified;
}
