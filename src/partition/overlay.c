#include "partition/overlay.h"

#include <string.h>

bool overlay_add(struct overlay *overlay, struct range range, const uint8_t *data, struct error *error)
{
    const uint64_t reached = overlay->count > 0 ? overlay->ranges[overlay->count - 1].end : 0;
    const bool joins = overlay->count > 0 && range.start == reached;

    if (range.start < reached || range.start >= range.end || range.end > DISK_BYTES_MAX ||
        (range.start | range.end) % SECTOR_BYTES != 0 ||
        range.end - range.start > OVERLAY_BYTES_MAX - overlay->bytes ||
        (!joins && overlay->count == OVERLAY_RANGES_MAX))
        return fail(error, NSCLONE_FAILED, "the sectors of the new partition table make no sense");
    if (overlay->data == NULL)
        overlay->data = allocate(1, OVERLAY_BYTES_MAX, error);
    if (overlay->data == NULL)
        return false;

    memcpy(overlay->data + overlay->bytes, data, range.end - range.start);
    overlay->bytes += range.end - range.start;
    if (joins)
        overlay->ranges[overlay->count - 1].end = range.end;
    else
        overlay->ranges[overlay->count++] = range;
    return true;
}

void overlay_close(struct overlay *overlay)
{
    free(overlay->data);
    *overlay = (struct overlay){0};
}

bool overlay_covers(const struct overlay *overlay, uint64_t offset)
{
    for (size_t i = 0; i < overlay->count; i++) {
        if (overlay->ranges[i].start <= offset && offset < overlay->ranges[i].end)
            return true;
    }
    return false;
}

bool overlays_are_equal(const struct overlay *a, const struct overlay *b)
{
    return memcmp(a->ranges, b->ranges, sizeof a->ranges) == 0 &&
           (a->bytes == 0 || memcmp(a->data, b->data, a->bytes) == 0);
}

bool overlay_is_on_device(const struct overlay *overlay, struct task *task, struct device *device,
                          bool *is_there, struct error *error)
{
    CLEANUP(disk_sample_close) struct disk_sample sample = {0};
    CLEANUP(freep) uint8_t *found = allocate(1, OVERLAY_BYTES_MAX, error);
    size_t position = 0;

    if (found == NULL)
        return false;
    disk_sample_of_device(&sample, task, device);
    for (const struct range *range = overlay->ranges; range < overlay->ranges + overlay->count; range++) {
        if (!disk_sample_read(&sample, range->start, found + position, range->end - range->start, error))
            return false;
        position += range->end - range->start;
    }
    *is_there = position == 0 || memcmp(found, overlay->data, position) == 0;
    return true;
}
