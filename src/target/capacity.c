#include "target/capacity.h"

#include "engine/plan.h"

#include <inttypes.h>

uint64_t most_room_needed(const struct target *target, uint64_t unit_bytes, bool zeros_take_room)
{
    const struct image_trailer *totals = target->totals;
    const uint64_t size = target->contents.disk.size_bytes;

    if (totals == NULL)
        return 2 * min_u64(target->contents.disk.allocated_bytes, size / 2);
    if (totals->data_extents > size / unit_bytes || (zeros_take_room && totals->bytes[EXTENT_ZERO] != 0))
        return size;
    return min_u64(min_u64(totals->bytes[EXTENT_DATA], size) + 2 * totals->data_extents * unit_bytes, size);
}

/* Counts the units of a target that will be written to. */
struct room_count {
    struct range part; /* of what is read, that the target gets */
    uint64_t unit_bytes;
    uint64_t offset_bytes; /* where the disk starts, counted from the start of a unit */
    bool writes_zeros;
    uint64_t counted_end;
    uint64_t room_bytes;
};

static struct range part_of(const struct contents *contents)
{
    return (struct range){contents->start_bytes, contents->start_bytes + contents->disk.size_bytes};
}

static bool count_room(void *context, const struct batch *batch, struct error *error)
{
    struct room_count *count = context;

    (void)error;
    for (size_t i = 0; i < batch->extent_count; i++) {
        const struct extent *extent = &batch->extents[i];
        const struct range part = {max_u64(extent->start, count->part.start),
                                   min_u64(extent->end, count->part.end)};

        if (part.start >= part.end || extent->kind == EXTENT_HOLE ||
            (extent->kind != EXTENT_DATA && !count->writes_zeros))
            continue;

        const uint64_t start =
            align_down(count->offset_bytes + (part.start - count->part.start), count->unit_bytes);
        const uint64_t end =
            align_up(count->offset_bytes + (part.end - count->part.start), count->unit_bytes);

        count->room_bytes += end - max_u64(start, count->counted_end);
        count->counted_end = end;
    }
    return true;
}

/* Whether the contents come from an image whose tables can be read ahead of time. */
static bool can_measure_image(const struct target *target)
{
    const struct image_reader *image = target->contents.image;

    return image != NULL && image_reader_can_seek(image) && !input_is_salvaged(image->input);
}

/* The image is opened once more, since a reader without a chain gives only one stream. */
static bool measure_image(const struct image_reader *open, struct room_count *count, struct error *error)
{
    CLEANUP(image_reader_closep) struct image_reader *image = image_reader_reopen(open, VIEW_IN_ORDER, error);

    if (image == NULL)
        return false;
    return image_reader_for_each(image, TABLES_ONLY, count_room, count, error);
}

/* Only reading a device shows how much of it is zeros. */
static bool measure_source(const struct source *source, struct room_count *count, struct error *error)
{
    CLEANUP(source_map_close) struct source_map map = {0};

    if (!source_open_map(source, &map, error))
        return false;
    task_stage(source->task, "measuring", map.expected_bytes);

    struct device_reader_settings settings = source_reader_settings(source, &map);

    settings.left_out_bytes = settings.size_bytes - count->part.end;

    CLEANUP(stream_closep) struct stream *stream = device_reader_open(source->task, settings, error);

    if (stream == NULL)
        return false;
    return stream_for_each(stream, count_room, count, error);
}

/* What stays allocated past the disk's end, as far as the device can tell. */
static bool measure_tail(const struct target *target, uint64_t *tail_bytes, struct error *error)
{
    struct device *device = target->device;
    const struct range tail = {align_up(target->contents.disk.size_bytes, device->block_bytes),
                               device->disk.size_bytes};
    CLEANUP(map_closep) struct map *map = map_open(target->task, device, NSCLONE_MAP_AUTO, tail, error);
    struct range range = {0};

    while (map != NULL && map_next(map, &range, error)) {
        if (range.start == range.end || map->kind == NSCLONE_MAP_FULL)
            return true;
        *tail_bytes += range.end - range.start;
    }
    return false;
}

static bool must_write_zeros(const struct device *device)
{
    const struct namespace_info *drive = &device->drive;
    const bool known_empty = drive->reports_allocation && drive->disk.allocated_bytes == 0;

    return device->disk.hole_reads != HOLES_READ_ZEROS ||
           !(device->limits.zero_unmaps || drive->limits.discard_ranges != 0 || known_empty);
}

static bool check_namespace(struct target *target, struct error *error)
{
    const struct device *device = target->device;
    const struct disk *disk = &target->contents.disk;
    const bool keeps_holes = target->settings.holes == NSCLONE_HOLES_KEEP;
    const uint64_t capacity = device->disk.capacity_bytes;
    const uint64_t used = device->disk.allocated_bytes;
    const uint64_t padding_unit =
        plan_make(PLAN_WRITE, device->disk.hints, &device->limits, device->block_bytes, 0).unit.size;
    struct room_count count = {.part = part_of(&target->contents),
                               .unit_bytes = keeps_holes ? device->block_bytes : padding_unit,
                               .writes_zeros = must_write_zeros(device)};
    uint64_t tail_bytes = 0;

    if (capacity == device->disk.size_bytes || device->disk.zone_bytes != 0)
        return true;
    if (count.writes_zeros && target->settings.holes == NSCLONE_HOLES_ZERO && capacity < disk->size_bytes)
        return fail(
            error, NSCLONE_REFUSED,
            "%s is thin, with a capacity of %s, and cannot keep zeros deallocated, so %s are needed; use "
            "--holes discard if the unallocated blocks need not read as zeros, or a larger capacity",
            device->name, text_size(capacity).s, text_size(disk->size_bytes).s);

    target->needed_bytes = most_room_needed(target, count.unit_bytes, count.writes_zeros);
    if (used + target->needed_bytes <= capacity)
        return true;
    target->must_make_room = !keeps_holes;
    if (can_measure_image(target) ? keeps_holes && used > 0 : disk->allocated_bytes > capacity)
        task_note(target->task, NSCLONE_NOTE_WARNING,
                  "%s is thin, and its capacity of %s may not hold the data", device->name,
                  text_size(capacity).s);
    if (!can_measure_image(target))
        return true;

    if (!measure_tail(target, &tail_bytes, error) || !measure_image(target->contents.image, &count, error))
        return false;
    target->needed_bytes = count.room_bytes;
    if (count.room_bytes + tail_bytes > capacity)
        return fail(error, NSCLONE_REFUSED,
                    "%s is thin, and its capacity of %" PRIu64 " bytes (%s) cannot hold the %" PRIu64
                    " (%s) that it would need; use a namespace with a larger capacity",
                    device->name, capacity, text_size(capacity).s, count.room_bytes + tail_bytes,
                    text_size(count.room_bytes + tail_bytes).s);
    return true;
}

/* Sets `needed_bytes` to what the disk would take of a pool. Unless *is_exact, it stays the disk's size. A
 * source that is being rescued is not read twice. */
static bool measure_for_pool(struct target *target, bool *is_exact, struct error *error)
{
    const struct device *device = target->device;
    const struct source *source = target->contents.source;
    struct room_count count = {
        .part = part_of(&target->contents),
        .unit_bytes = device->thin_volume.chunk_bytes,
        .offset_bytes = device->thin_volume.offset_bytes,
        .writes_zeros = !device->is_thin,
    };

    *is_exact = true;
    if (!device->is_thin && target->settings.holes == NSCLONE_HOLES_ZERO)
        return true;
    if (can_measure_image(target)) {
        if (!measure_image(target->contents.image, &count, error))
            return false;
    } else if (source != NULL && !source->settings.rescue) {
        if (!measure_source(source, &count, error))
            return false;
    } else {
        *is_exact = false;
        return true;
    }
    target->needed_bytes = count.room_bytes;
    return true;
}

/* A pool does not show which chunks of a volume are shared with snapshots, so overwriting them may free
 * nothing. Where that leaves a doubt, engine/pool_guard.h stops the writing before the pool is full. */
static bool check_pool(struct target *target, struct error *error)
{
    const struct device *device = target->device;
    const struct thin_volume *thin = &device->thin_volume;
    const uint64_t margin = device->limits.transfer + 2 * thin->chunk_bytes;
    const bool has_bound = target->totals != NULL && device->is_thin && !thin->has_external_origin;
    const uint64_t most =
        has_bound ? most_room_needed(target, thin->chunk_bytes, false) : target->contents.disk.size_bytes;
    struct pool_space room;
    bool is_exact = false;

    if (!pool_free_space(thin, &room))
        return fail(error, NSCLONE_REFUSED,
                    "the thin pool of %s is full, read-only or failed; extend or repair it first",
                    device->name);
    if (most + margin <= room.bytes)
        return true;
    if (!measure_for_pool(target, &is_exact, error))
        return false;

    const uint64_t needed = target->needed_bytes + margin + room.shortfall_bytes;
    const uint64_t mapped = thin_volume_mapped_bytes(thin);
    const char *doubt = NULL;

    /* What --delta finds unchanged in an external origin takes no room. */
    if (thin->has_external_origin && target->settings.delta)
        is_exact = false;
    if (is_exact && needed > room.bytes + mapped)
        return fail(
            error, NSCLONE_REFUSED,
            "the thin pool of %s cannot hold the data: that takes %s and a margin of %s, but the pool can "
            "spare %s and the volume holds %s; extend the pool (lvextend), or free some of it",
            device->name, text_size(target->needed_bytes).s, text_size(needed - target->needed_bytes).s,
            text_size(room.bytes).s, text_size(mapped).s);
    if (!is_exact)
        doubt = "how much data there is shows only as it arrives";
    else if (needed > room.bytes)
        doubt = "the data fits only if no snapshot shares what the volume holds now";
    else if (thin->has_external_origin)
        doubt = "zeroing what its external origin holds takes room too";
    if (doubt != NULL)
        task_note(target->task, NSCLONE_NOTE_WARNING,
                  "the thin pool of %s can spare %s, and %s; writing would stop before the pool is full",
                  device->name, text_size(room.bytes).s, doubt);
    target->must_make_room = doubt != NULL && target->settings.holes != NSCLONE_HOLES_KEEP;
    return true;
}

bool check_capacity(struct target *target, struct error *error)
{
    const struct device *device = target->device;

    target->needed_bytes = target->contents.disk.size_bytes;
    target->must_make_room = false;
    if (device->thin_volume.pool != 0)
        return check_pool(target, error);
    if (device->lies_in_pool)
        task_note(
            target->task, NSCLONE_NOTE_WARNING,
            "%s lies in a thin pool whose free space cannot be watched from here; make sure that it has room",
            device->name);
    return check_namespace(target, error);
}
