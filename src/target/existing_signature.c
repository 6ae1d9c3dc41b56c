#include "target/existing_signature.h"

#include "device/changes.h"
#include "device/signature.h"
#include "stream/device_reader.h"

static bool list_allocated(struct task *task, struct device *device, struct range within,
                           struct extent_list *list, struct error *error)
{
    if (within.start >= within.end)
        return true;

    CLEANUP(map_closep) struct map *map = map_open_sparingly(task, device, NSCLONE_MAP_AUTO, within, error);
    struct range range = {0};

    while (map != NULL && map_next(map, &range, error)) {
        if (range.start == range.end)
            return true;
        if (!extent_list_add(list, (struct listed_extent){range.start, range.end, EXTENT_DATA}, error))
            return false;
    }
    return false;
}

static bool copy_runs(const struct batch *batch, int fd)
{
    for (size_t i = 0; i < batch->run_count; i++) {
        const struct run *run = &batch->runs[i];

        for (uint32_t done = 0; done < run->length;) {
            const ssize_t count = pwrite(fd, batch->payload.data + run->position + done, run->length - done,
                                         (off_t)(run->start + done));

            if (count <= 0)
                return false;
            done += (uint32_t)count;
        }
    }
    return true;
}

static int sample_ranges(struct task *task, struct device *device, struct map *ranges, struct error *error)
{
    const struct device_reader_settings settings = {
        .device = device, .size_bytes = device->disk.size_bytes, .map = ranges, .rescue = true};
    CLEANUP(stream_closep) struct stream *stream = device_reader_open(task, settings, error);
    CLEANUP(closep) int fd = sample_new(device->disk.size_bytes);
    struct batch *batch = NULL;

    while (stream != NULL && stream_next(stream, &batch, error)) {
        if (fd < 0 || (batch != NULL && !copy_runs(batch, fd))) {
            error_set(error, NSCLONE_FAILED, "cannot keep a part of %s in memory", device->name);
            break;
        }
        if (batch == NULL)
            return take_fd(&fd);
    }
    return -1;
}

int sample_ends(struct task *task, struct device *device, uint64_t start, struct error *error)
{
    const uint64_t size = device->disk.size_bytes;
    const struct range head = {start, min_u64(SAMPLE_HEAD_BYTES, size)};
    const uint64_t tail_start = align_down(size - min_u64(SAMPLE_TAIL_BYTES, size), LEAF_BYTES);
    const struct range tail = {max_u64(tail_start, max_u64(head.start, head.end)), size};
    CLEANUP(extent_list_freep) struct extent_list *list = allocate(1, sizeof *list, error);

    if (list == NULL || !device_settle(device, error))
        return -1;
    if (!list_allocated(task, device, head, list, error) || !list_allocated(task, device, tail, list, error))
        return -1;

    CLEANUP(map_closep) struct map *ranges = map_from_list(list, error);

    if (ranges == NULL)
        return -1;
    return sample_ranges(task, device, ranges, error);
}

int sample_batch(const struct batch *first, uint64_t size_bytes)
{
    CLEANUP(closep) int fd = sample_new(size_bytes);

    if (fd < 0 || !copy_runs(first, fd))
        return -1;
    return take_fd(&fd);
}

struct text existing_signature(struct task *task, struct device *device)
{
    struct error ignored;

    if (!device_answers_identify(device))
        return signature_at(device->fd, 0, device->disk.block_size);

    CLEANUP(closep) const int sample = sample_ends(task, device, 0, &ignored);

    if (sample < 0)
        return (struct text){SIGNATURE_UNKNOWN};
    return signature_at(sample, 0, device->disk.block_size);
}
