#include "target/fitting.h"

#include "stream/device_writer.h"
#include "stream/memory_reader.h"

bool fitting_plan(struct target *target, uint64_t size_bytes, uint32_t block_size, struct error *error)
{
    struct fitter *fitter = target->contents.fitter;
    struct disk *disk = &target->contents.disk;
    const uint64_t room = size_bytes == target->stream_bytes
                              ? size_bytes
                              : align_down(size_bytes, max_u64(block_size, disk->block_size));

    target->result.room_bytes = size_bytes;
    if (!fitter->plan(fitter, target->sink.name, room, error))
        return false;
    if (fitter->overlay.count > 0 && fitter->overlay.ranges[fitter->overlay.count - 1].end > room)
        return fail(error, NSCLONE_FAILED, "the new partition table passes the end of %s", target->sink.name);
    disk_set_size(disk, min_u64(room, target->stream_bytes));
    return true;
}

bool fitting_plan_for_device(struct target *target, struct error *error)
{
    const struct disk *theirs = &target->device->disk;

    if (!target->settings.fit || theirs->size_bytes == 0)
        return true;
    if (theirs->zone_bytes != 0 && theirs->size_bytes != target->stream_bytes)
        return fail(error, NSCLONE_REFUSED, "%s is zoned, so a disk cannot be fitted onto it",
                    target->sink.name);
    return fitting_plan(target, theirs->size_bytes, theirs->block_size, error);
}

const struct overlay *fitting_overlay(const struct target *target)
{
    static const struct overlay none;

    return target->settings.fit ? &target->contents.fitter->overlay : &none;
}

/* The overlay is one more pass, so the writer takes care of partial blocks and of thin pools. */
static bool write_overlay(struct target *target, const struct overlay *overlay, struct error *error)
{
    struct disk disk = target->contents.disk;
    const struct memory_ranges contents = {&disk, overlay->ranges, overlay->count, overlay->data};
    struct batch *batch = NULL;

    disk.size_bytes = overlay->ranges[overlay->count - 1].end;

    const struct device_writer_settings settings = {.device = target->device,
                                                    .disk = &disk,
                                                    .holes = target->settings.holes,
                                                    .stream_bytes = disk.size_bytes};
    CLEANUP(stream_closep) struct stream *stream = memory_reader_open(target->task, contents, error);

    if (stream == NULL || !stream_take(stream, &batch, error))
        return false;
    return device_writer_write_pass(stream, batch, settings, &target->result.written_bytes, error);
}

bool fitting_write_table(struct target *target, struct error *error)
{
    const struct overlay *overlay = fitting_overlay(target);
    bool is_there = false;

    if (overlay->count == 0)
        return true;
    if (!write_overlay(target, overlay, error) || !device_writer_flush(target->task, target->device, error) ||
        !overlay_is_on_device(overlay, target->task, target->device, &is_there, error))
        return false;
    if (!is_there)
        return fail(error, NSCLONE_DAMAGED, "the partition table of %s differs from what was written to it",
                    target->sink.name);
    return true;
}
