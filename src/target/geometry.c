#include "target/geometry.h"

#include "device/zones.h"

#include <inttypes.h>

static bool check_metadata(const struct disk *ours, const char *name, const struct device *device,
                           struct error *error)
{
    if (ours->metadata_size == 0 ||
        (device != NULL && device->origin_bytes == 0 && same_metadata(ours, &device->disk)))
        return true;

    error_set(error, NSCLONE_REFUSED, "%s cannot hold %s: ", name, disk_format_text(ours).s);
    if (device == NULL || device->disk.kind == DISK_FILE)
        error_append(error, "it is a file");
    else if (device->origin_bytes != 0)
        error_append(error, "it is a partition");
    else
        error_append(error, "it has %s", disk_format_text(&device->disk).s);
    error_append(error, "; use a namespace of that format, or do without the metadata with --drop-metadata");
    return false;
}

static bool check_zone_states(const struct disk *ours, const struct device *device, struct error *error)
{
    struct zone_walk walk = {.device = device};
    uint64_t active = ours->active_zones;
    uint64_t open = 0;
    struct zone zone;

    while (walk.position < device->disk.size_bytes) {
        if (!zones_next(&walk, &zone, error))
            return false;

        const bool is_past_disk = zone.start >= ours->size_bytes;

        open += is_past_disk && zone.held_open;
        if (open != 0 && open == device->limits.open_zones)
            return fail(error, NSCLONE_REFUSED,
                        "%s can open no further zone; close some with `nvme zns close-zone`", device->name);
        if (is_past_disk)
            active += zone.state == ZONE_ACTIVE;
        else if (zone.state == ZONE_READ_ONLY || zone.state == ZONE_OFFLINE)
            return fail(error, NSCLONE_REFUSED, "%s cannot be a target: its zone at offset %" PRIu64 " is %s",
                        device->name, zone.start, zone.state == ZONE_OFFLINE ? "offline" : "read-only");
    }

    /* Even a disk without active zones needs one while it is written. */
    const uint64_t needed = max_u64(active, active - ours->active_zones + 1);

    if (device->limits.active_zones != 0 && needed > device->limits.active_zones)
        return fail(error, NSCLONE_REFUSED,
                    "%s allows only %" PRIu64 " active zones, and %" PRIu64 " would be partly written",
                    device->name, device->limits.active_zones, active);
    return true;
}

static bool check_zones(const struct target *target, struct error *error)
{
    const struct device *device = target->device;
    const struct disk *ours = &target->contents.disk;
    const struct disk *theirs = &device->disk;

    if (theirs->zone_bytes == 0) {
        if (ours->zone_bytes != 0)
            task_note(target->task, NSCLONE_NOTE_WARNING,
                      "%s is not zoned, so it gets the data without the write pointers", device->name);
        return true;
    }
    if (ours->zone_bytes == 0)
        return fail(error, NSCLONE_REFUSED, "%s is zoned, but the disk is not", device->name);
    if (theirs->zone_bytes != ours->zone_bytes || theirs->zone_capacity_bytes != ours->zone_capacity_bytes ||
        theirs->block_size != ours->block_size)
        return fail(error, NSCLONE_REFUSED,
                    "%s has another zone geometry: zones of %" PRIu64 " bytes that hold %" PRIu64
                    " in blocks of %u, not %" PRIu64 " that hold %" PRIu64 " in blocks of %u",
                    device->name, theirs->zone_bytes, theirs->zone_capacity_bytes, theirs->block_size,
                    ours->zone_bytes, ours->zone_capacity_bytes, ours->block_size);
    if (target->settings.holes == NSCLONE_HOLES_KEEP)
        return fail(error, NSCLONE_REFUSED, "%s cannot use --holes keep: its zones have to be reset",
                    device->name);
    if (theirs->hole_reads != HOLES_READ_ZEROS && theirs->hole_reads != ours->hole_reads)
        task_note(target->task, NSCLONE_NOTE_WARNING, "past its write pointers, %s will not read as zeros",
                  device->name);
    return check_zone_states(ours, device, error);
}

bool check_geometry(struct target *target, struct error *error)
{
    const struct device *device = target->device;
    const struct disk *ours = &target->contents.disk;
    const char *name = target->sink.name;

    if (device != NULL && device->obstacle != NULL)
        return fail(error, NSCLONE_REFUSED, "%s cannot be a target: %s", name, device->obstacle);
    if (device == NULL || device->disk.kind == DISK_FILE)
        return check_metadata(ours, name, device, error);

    const struct disk *theirs = &device->disk;

    if (target->is_layered && theirs->zone_bytes != 0)
        return fail(error, NSCLONE_REFUSED,
                    "%s is zoned, so it cannot be written in several passes; restore onto it from an image "
                    "in a file%s",
                    name, target->settings.delta ? ", without --delta" : "");
    if (theirs->size_bytes < ours->size_bytes && !target->settings.fit) {
        target->result.room_bytes = theirs->size_bytes;
        return fail(error, NSCLONE_REFUSED,
                    "%s is too small: it has %" PRIu64 " bytes (%s), and %" PRIu64 " (%s) are needed", name,
                    theirs->size_bytes, text_size(theirs->size_bytes).s, ours->size_bytes,
                    text_size(ours->size_bytes).s);
    }
    if (theirs->block_size != ours->block_size && !ours->any_block_size && !target->settings.allow_block_size)
        return fail(error, NSCLONE_REFUSED,
                    "%s has a block size of %u bytes, but the disk was laid out for %u, so its partitions "
                    "would not be found; format the target to match, or use --allow-block-size",
                    name, theirs->block_size, ours->block_size);
    if (!check_metadata(ours, name, device, error))
        return false;
    return check_zones(target, error);
}
