#include "map/fs/volume.h"

#include "base/bytes.h"

#include <inttypes.h>

#define WINDOW_BYTES_MIN (16 * KIB)
#define WINDOW_BYTES_MAX (512 * KIB)

uint64_t volume_size(const struct volume *volume)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < volume->piece_count; i++)
        bytes += volume->pieces[i].end - volume->pieces[i].start;
    return bytes;
}

static uint8_t *memory_of(const struct volume *volume, const struct volume_window *window)
{
    return volume->cache + (size_t)(window - volume->windows) * WINDOW_BYTES_MAX;
}

/* A window that the offset continues moves on, and doubles. Otherwise the least recently used one starts
 * anew. */
static struct volume_window *load_window(struct volume *volume, uint64_t offset, struct error *error)
{
    const uint64_t block = volume->device->block_bytes;
    const uint64_t start = align_down(offset, max_u64(block, PAGE_BYTES));
    struct volume_window *window = &volume->windows[0];
    uint64_t bytes = max_u64(WINDOW_BYTES_MIN, block);

    for (struct volume_window *other = volume->windows; other < volume->windows + VOLUME_WINDOWS; other++) {
        if (other->range.end == start && start != 0) {
            window = other;
            bytes = align_up(min_u64(2 * (other->range.end - other->range.start), WINDOW_BYTES_MAX), block);
            break;
        }
        if (other->last_use < window->last_use)
            window = other;
    }

    const uint64_t end = min_u64(start + bytes, align_down(volume->device->disk.size_bytes, block));

    window->range = (struct range){0};
    if (!task_tick(volume->task, error))
        return NULL;
    if (end <= offset || !device_read(volume->device, start, memory_of(volume, window), end - start)) {
        (void)doubt(error, "its metadata cannot be read at offset %" PRIu64, offset);
        return NULL;
    }
    window->range = (struct range){start, end};
    return window;
}

static struct volume_window *window_with(struct volume *volume, uint64_t offset, struct error *error)
{
    for (size_t i = 0; i < VOLUME_WINDOWS; i++) {
        if (volume->windows[i].range.start <= offset && offset < volume->windows[i].range.end)
            return &volume->windows[i];
    }
    return load_window(volume, offset, error);
}

static bool read_device(struct volume *volume, struct range range, uint8_t *data, struct error *error)
{
    while (range.start < range.end) {
        struct volume_window *window = window_with(volume, range.start, error);

        if (window == NULL)
            return false;

        const uint64_t bytes = min_u64(range.end, window->range.end) - range.start;

        window->last_use = ++volume->use_count;
        put_bytes(&data, memory_of(volume, window) + (range.start - window->range.start), bytes);
        range.start += bytes;
    }
    return true;
}

bool volume_read(struct volume *volume, uint64_t offset, void *data, size_t bytes, struct error *error)
{
    size_t done = 0;

    if (volume->cache == NULL)
        volume->cache = buffer_new(VOLUME_WINDOWS * WINDOW_BYTES_MAX, error);
    if (volume->cache == NULL)
        return false;
    for (size_t i = 0; i < volume->piece_count && done < bytes; i++) {
        const struct range piece = volume->pieces[i];
        const uint64_t skipped = min_u64(offset, piece.end - piece.start);
        const uint64_t start = piece.start + skipped;
        const uint64_t count = min_u64(bytes - done, piece.end - start);

        if (!read_device(volume, (struct range){start, start + count}, (uint8_t *)data + done, error))
            return false;
        offset -= skipped;
        done += count;
    }
    if (done < bytes)
        return doubt(error, "its metadata points past its end");
    return true;
}

void volume_close(struct volume *volume)
{
    buffer_free(TAKE(volume->cache), VOLUME_WINDOWS * WINDOW_BYTES_MAX);
}
