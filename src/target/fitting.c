#include "target/fitting.h"

#include "engine/writer.h"

#include <string.h>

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

/* The batch leaves all else unchanged. */
static void fill_batch(struct batch *batch, const struct overlay *overlay)
{
    const uint8_t *data = overlay->data;

    batch_reset(batch, 0);
    for (size_t i = 0; i < overlay->count; i++) {
        batch_append(batch, EXTENT_UNCHANGED, overlay->ranges[i].start);
        batch_append(batch, EXTENT_DATA, overlay->ranges[i].end);
    }
    batch_lay_out(batch, PAGE_BYTES);
    for (const struct range *range = overlay->ranges; range < overlay->ranges + overlay->count; range++) {
        memcpy(batch_at(batch, range->start).data, data, range->end - range->start);
        data += range->end - range->start;
    }
}

DEFINE_CLEANUP(pipeline_free, struct pipeline)

/* It goes through the writer as one more pass, which takes care of partial blocks and of thin pools. The
 * pipeline only lends its memory. */
static bool write_overlay(struct target *target, const struct overlay *overlay, struct error *error)
{
    struct disk disk = target->contents.disk;
    CLEANUP(pipeline_freep)
    struct pipeline *pipeline = pipeline_new(target->task, (struct producer){0}, error);
    struct batch *batch = pipeline != NULL ? pipeline_await_free_batch(pipeline, error) : NULL;

    if (batch == NULL)
        return false;
    pipeline_expect_little(pipeline);
    disk.size_bytes = overlay->ranges[overlay->count - 1].end;
    batch->payload.block_size = disk.block_size;
    batch->payload.metadata_size = disk.metadata_size;
    fill_batch(batch, overlay);

    CLEANUP(writer_freep)
    struct writer *writer =
        writer_new(target->task, target->device, &disk, target->settings.holes, true, pipeline, error);

    if (writer == NULL || !writer_put(writer, batch, error) || !writer_finish(writer, error))
        return false;
    target->result.written_bytes += writer_written_bytes(writer);
    return true;
}

bool fitting_write_table(struct target *target, struct error *error)
{
    const struct overlay *overlay = fitting_overlay(target);
    bool is_there = false;

    if (overlay->count == 0)
        return true;
    if (!write_overlay(target, overlay, error) || !writer_flush(target->task, target->device, error) ||
        !overlay_is_on_device(overlay, target->task, target->device, &is_there, error))
        return false;
    if (!is_there)
        return fail(error, NSCLONE_DAMAGED, "the partition table of %s differs from what was written to it",
                    target->sink.name);
    return true;
}
