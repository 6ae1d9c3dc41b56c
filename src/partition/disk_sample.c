#include "partition/disk_sample.h"

#include "base/bytes.h"
#include "device/sample.h"
#include "stream/device_reader.h"

#include <fcntl.h>
#include <string.h>

#define READ_AHEAD_BYTES MIB /* of an image, of which single records are needed */
#define DDF_MAGIC UINT32_C(0xde11de11)
#define DDF_PRIMARY_LBA 96

/* Where the batches of one stream go. */
struct intake {
    const struct disk_sample *sample;
    uint64_t origin; /* of the stream, on the disk */
    struct range range;
};

void disk_sample_of_device(struct disk_sample *sample, struct task *task, struct device *device)
{
    *sample = (struct disk_sample){
        .task = task, .name = device->name, .disk = &device->disk, .fd = -1, .device = device};
}

void disk_sample_of_image(struct disk_sample *sample, struct image_reader *image)
{
    *sample = (struct disk_sample){.task = image->task,
                                   .name = input_name(image->input),
                                   .disk = &image->header->disk,
                                   .fd = -1,
                                   .image = image,
                                   .is_piped = !image_reader_can_seek(image)};
}

void disk_sample_close(struct disk_sample *sample)
{
    if (sample->task == NULL)
        return;
    closep(&sample->fd);
    image_reader_close(sample->own_reader);
    free(sample->fetched);
    *sample = (struct disk_sample){0};
}

static bool keeping_failed(const struct disk_sample *sample, struct error *error)
{
    return fail(error, NSCLONE_FAILED, "cannot keep a part of %s in memory%s", sample->name,
                sample_is_allowed(sample->disk->size_bytes) ? ""
                                                            : ", because of the file size limit (ulimit -f)");
}

/* `range` counts as the batch does, and `origin` is where that count starts in the file. */
static bool copy_batch(const struct batch *batch, struct range range, int fd, uint64_t origin)
{
    for (const struct extent *extent = batch->extents; extent < batch->extents + batch->extent_count;
         extent++) {
        const struct range part = {max_u64(extent->start, range.start), min_u64(extent->end, range.end)};

        if (part.start >= part.end || extent->kind == EXTENT_UNCHANGED)
            continue;
        if (extent->kind == EXTENT_DATA &&
            !sample_write(fd, origin + part.start, batch_at(batch, part.start).data, part.end - part.start))
            return false;
        if (extent->kind != EXTENT_DATA &&
            fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)(origin + part.start),
                      (off_t)(part.end - part.start)) != 0)
            return false;
    }
    return true;
}

static bool take_batch(void *context, const struct batch *batch, struct error *error)
{
    const struct intake *intake = context;

    if (!copy_batch(batch, intake->range, intake->sample->fd, intake->origin))
        return keeping_failed(intake->sample, error);
    return true;
}

static bool fetch_from_device(const struct disk_sample *sample, struct range blocks, struct error *error)
{
    struct device *device = sample->device;
    CLEANUP(map_closep)
    struct map *map = map_open_sparingly(
        sample->task, device, sample->ignores_map ? NSCLONE_MAP_FULL : NSCLONE_MAP_AUTO, blocks, error);

    if (map == NULL)
        return false;

    const struct device_reader_settings settings = {.device = device,
                                                    .size_bytes = device->disk.size_bytes,
                                                    .map = map,
                                                    .rescue = true,
                                                    .reads_little = true};
    CLEANUP(stream_closep) struct stream *stream = device_reader_open(sample->task, settings, error);

    if (stream == NULL)
        return false;
    return stream_for_each(stream, take_batch, &(struct intake){sample, 0, blocks}, error);
}

/* A reader without a chain must stay where it is, for its one stream. A salvage cannot go backwards. */
static struct image_reader *reader_to_fetch_from(struct disk_sample *sample, struct error *error)
{
    const struct input *input = sample->image->input;

    if (sample->image->chain != NULL && !input_is_salvaged(input))
        return sample->image;
    if (sample->own_reader != NULL && !input_is_salvaged(input))
        return sample->own_reader;

    image_reader_close(TAKE(sample->own_reader));

    CLEANUP(image_reader_closep)
    struct image_reader *reader = image_reader_reopen(sample->image, VIEW_FILE, error);

    if (reader == NULL || !image_reader_merge(reader, error))
        return NULL;
    input_limit_read_ahead(reader->input, READ_AHEAD_BYTES);
    sample->own_reader = TAKE(reader);
    return sample->own_reader;
}

static bool fetch_from_file(struct disk_sample *sample, struct range leaves, struct error *error)
{
    struct intake intake = {sample, leaves.start, {0, leaves.end - leaves.start}};
    struct image_reader *reader = reader_to_fetch_from(sample, error);

    if (reader == NULL)
        return false;
    return image_reader_for_each(reader, (struct image_stream_settings){.leaves = leaves}, take_batch,
                                 &intake, error);
}

static bool fetch_from_pipe(struct disk_sample *sample, struct error *error)
{
    if (sample->known_bytes != 0)
        return true;

    const struct batch *first = image_reader_peek(sample->image, error);

    if (first == NULL)
        return false;
    sample->known_bytes = first->range.end;
    return take_batch(&(struct intake){sample, 0, first->range}, first, error);
}

static bool was_fetched(const struct disk_sample *sample, struct range range)
{
    for (size_t i = 0; i < sample->fetched_count; i++) {
        if (sample->fetched[i].start <= range.start && range.end <= sample->fetched[i].end)
            return true;
    }
    return false;
}

static bool fetch_units(struct disk_sample *sample, struct range units, struct error *error)
{
    if (sample->device != NULL)
        return fetch_from_device(sample, units, error);
    return sample->is_piped ? fetch_from_pipe(sample, error) : fetch_from_file(sample, units, error);
}

bool disk_sample_fetch(struct disk_sample *sample, struct range range, struct error *error)
{
    if (sample->fd < 0)
        sample->fd = sample_new(sample->disk->size_bytes);
    if (sample->fd < 0)
        return keeping_failed(sample, error);

    const uint64_t size = sample->disk->size_bytes;
    const uint64_t unit = sample->device != NULL ? sample->device->block_bytes : LEAF_BYTES;
    const struct range units = {align_down(range.start, unit), min_u64(align_up(range.end, unit), size)};

    if (range.start >= min_u64(range.end, size) || was_fetched(sample, units))
        return true;
    if (!fetch_units(sample, units, error))
        return false;

    struct range *fetched = APPEND(sample->fetched, sample->fetched_count, error);

    if (fetched != NULL)
        *fetched = units;
    return fetched != NULL;
}

void disk_sample_expire(struct disk_sample *sample)
{
    if (sample->device == NULL)
        return;
    free(TAKE(sample->fetched));
    sample->fetched_count = 0;
}

bool disk_sample_fetch_ddf_header(struct disk_sample *sample, struct range *header, struct error *error)
{
    static const uint64_t sectors_from_end[] = {1, 257};
    const uint64_t sector_count = sample->disk->size_bytes / SECTOR_BYTES;
    uint8_t anchor[SECTOR_BYTES];

    *header = (struct range){0};
    for (size_t i = 0; i < COUNT_OF(sectors_from_end) && sectors_from_end[i] <= sector_count; i++) {
        const uint64_t offset = (sector_count - sectors_from_end[i]) * SECTOR_BYTES;

        if (!sample_read(sample->fd, offset, anchor, sizeof anchor))
            return keeping_failed(sample, error);
        if (load_be32(anchor) != DDF_MAGIC && load_u32(anchor) != DDF_MAGIC)
            continue;

        const uint64_t sector = load_be32(anchor) == DDF_MAGIC ? load_be64(anchor + DDF_PRIMARY_LBA)
                                                               : load_u64(anchor + DDF_PRIMARY_LBA);

        if (sector < sector_count)
            *header = (struct range){sector * SECTOR_BYTES, (sector + 1) * SECTOR_BYTES};
        break;
    }
    return disk_sample_fetch(sample, *header, error);
}

bool disk_sample_fetch_ends(struct disk_sample *sample, uint64_t start, struct error *error)
{
    const uint64_t size = sample->disk->size_bytes;
    const uint64_t tail_start = align_down(size - min_u64(SAMPLE_TAIL_BYTES, size), LEAF_BYTES);
    const struct range head = {start, SAMPLE_HEAD_BYTES};
    const struct range tail = {max_u64(tail_start, max_u64(head.start, head.end)), size};
    struct range ddf_header;

    return disk_sample_fetch(sample, head, error) && disk_sample_fetch(sample, tail, error) &&
           disk_sample_fetch_ddf_header(sample, &ddf_header, error);
}

bool disk_sample_read(struct disk_sample *sample, uint64_t offset, uint8_t *into, size_t bytes,
                      struct error *error)
{
    if (!disk_sample_fetch(sample, (struct range){offset, offset + bytes}, error))
        return false;
    if (!sample_read(sample->fd, offset, into, bytes))
        return keeping_failed(sample, error);
    return true;
}

bool disk_sample_reaches(const struct disk_sample *sample, uint64_t end)
{
    return !sample->is_piped || min_u64(end, sample->disk->size_bytes) <= sample->known_bytes;
}

static bool copy_range(int from, int to, struct range range)
{
    uint8_t data[PAGE_BYTES];

    for (uint64_t at = range.start; at < range.end; at += sizeof data) {
        const size_t bytes = min_u64(sizeof data, range.end - at);

        if (!sample_read(from, at, data, bytes) || !sample_write(to, at, data, bytes))
            return false;
    }
    return true;
}

int disk_sample_copy(const struct disk_sample *sample, const struct range *ranges, size_t count,
                     struct error *error)
{
    CLEANUP(closep) int fd = sample_new(sample->disk->size_bytes);
    bool ok = fd >= 0;

    for (size_t i = 0; ok && i < count; i++)
        ok = copy_range(sample->fd, fd,
                        (struct range){ranges[i].start, min_u64(ranges[i].end, sample->disk->size_bytes)});
    if (ok)
        return take_fd(&fd);
    keeping_failed(sample, error);
    return -1;
}

static bool take_watched(void *context, uint32_t thread, struct batch *batch, struct error *error)
{
    struct disk_sample *sample = context;

    (void)thread;
    for (size_t i = 0; i < sample->fetched_count; i++) {
        if (ranges_overlap(batch->range, sample->fetched[i]) &&
            !take_batch(&(struct intake){sample, 0, sample->fetched[i]}, batch, error))
            return false;
    }
    sample->known_bytes = max_u64(sample->known_bytes, batch->range.end);
    return true;
}

void disk_sample_watch(struct disk_sample *sample, struct stream *stream)
{
    stream_add_filter(stream, (struct filter){.step = {take_watched, sample, .in_order = true}});
}

int sample_batch(const struct batch *first, uint64_t size_bytes)
{
    CLEANUP(closep) int fd = sample_new(size_bytes);

    if (fd < 0 || !copy_batch(first, first->range, fd, 0))
        return -1;
    return take_fd(&fd);
}
