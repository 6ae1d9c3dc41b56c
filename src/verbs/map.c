/* nsclone map SOURCE */
#include "api/facts.h"
#include "api/run.h"
#include "device/signature.h"
#include "partition/listing.h"
#include "source/wrapped_disk.h"

struct map_listing {
    struct extent_list *extents;
    uint64_t data_bytes;
    uint64_t read_bytes;
};

static bool list_range(struct map_listing *listing, struct range range, enum extent_kind kind,
                       struct error *error)
{
    if (range.start == range.end)
        return true;
    if (kind == EXTENT_DATA)
        listing->data_bytes += range.end - range.start;
    return extent_list_add(listing->extents, (struct listed_extent){range.start, range.end, kind}, error);
}

static bool list_from_map(const struct source *source, struct map *map, struct map_listing *listing,
                          struct error *error)
{
    const uint64_t size = source->device->disk.size_bytes;
    struct range range = {0};

    task_stage(source->task, "mapping", size);
    for (uint64_t at = 0; at < size; at = range.end) {
        if (!task_tick(source->task, error) || !map_next(map, &range, error))
            return false;
        if (range.start == range.end)
            range = (struct range){size, size};
        if (!list_range(listing, (struct range){at, range.start}, EXTENT_HOLE, error) ||
            !list_range(listing, range, EXTENT_DATA, error))
            return false;
        task_advance(source->task, range.end - at);
    }
    return true;
}

static bool list_batch(void *context, const struct batch *batch, struct error *error)
{
    struct map_listing *listing = context;

    listing->data_bytes += batch_bytes_of(batch, EXTENT_DATA);
    return list_extents(listing->extents, batch, error);
}

/* Where the device has no map, only reading it shows where the data lies. */
static bool list_by_reading(const struct source *source, const struct source_map *map,
                            struct map_listing *listing, struct error *error)
{
    CLEANUP(stream_closep)
    struct stream *stream = device_reader_open(source->task, source_reader_settings(source, map), error);

    task_stage(source->task, "reading", source->device->disk.size_bytes);
    if (stream == NULL || !stream_for_each(stream, list_batch, listing, error))
        return false;
    listing->read_bytes = device_reader_read_bytes(stream);
    return true;
}

static bool list_allocation(struct job *job, const struct source *source, struct error *error)
{
    struct map_listing listing = {.extents = report_extent_list(job->report)};
    CLEANUP(source_map_close) struct source_map map = {0};

    if (!source_open_map(source, &map, error))
        return false;
    if (map.map->kind == NSCLONE_MAP_FULL) {
        if (!list_by_reading(source, &map, &listing, error))
            return false;
    } else if (!list_from_map(source, map.map, &listing, error)) {
        return false;
    }
    report_number(job->report, "read_bytes", listing.read_bytes);
    report_number(job->report, "size_bytes", source->device->disk.size_bytes);
    report_number(job->report, "block_size", source->device->disk.block_size);
    report_text(job->report, "map", map_name(map.map->kind));
    report_number(job->report, "data_bytes", listing.data_bytes);
    return true;
}

static bool list_unreadable(struct job *job, struct device *device, struct error *error)
{
    if (!device->drive.reports_suspects)
        return fail(error, NSCLONE_REFUSED,
                    "%s cannot report failing blocks (Get LBA Status, action types 10h and 11h); snapshot "
                    "--rescue finds them by reading",
                    device->name);

    const bool ok =
        map_list_bad_blocks(&job->task, device, LBA_SUSPECT_BY_SCAN, report_extent_list(job->report), error);

    report_number(job->report, "size_bytes", device->disk.size_bytes);
    return ok;
}

/* The key "partitions" is taken by what --map fs has found. */
static bool list_table(struct job *job, struct device *device, struct error *error)
{
    CLEANUP(disk_sample_close) struct disk_sample sample = {0};
    CLEANUP(partition_table_close) struct partition_table table = {0};

    signature_adopt_sector_size(device);
    disk_sample_of_device(&sample, &job->task, device);
    if (!list_partitions_of(&sample, &table, error))
        return false;
    report_table(job->report, "table_entries", &table);
    return true;
}

static bool map(struct job *job, struct operands operands, struct error *error)
{
    CLEANUP(source_close) struct source source = {0};

    if (!source_open(&source, &job->task, operands.first, source_settings_of(job), error))
        return false;
    warn_of_container(&job->task, source.container, operands.first);
    if (job_has(job, NSCLONE_UNREADABLE))
        return list_unreadable(job, source.device, error);
    return list_allocation(job, &source, error) && list_table(job, source.device, error);
}

enum nsclone_status nsclone_map(const char *source, const struct nsclone_options *options,
                                struct nsclone_report **report)
{
    return job_run(VERB_MAP, map, (struct operands){.first = source}, options, report);
}
