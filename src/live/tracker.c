#include "live/tracker.h"

#include "base/container_of.h"
#include "base/sysfs.h"
#include "device/changes.h"
#include "device/stack.h"
#include "live/program.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BITS_MAX (UINT64_C(1) << 25) /* 4 MiB of bitmap, which has a bit for each leaf of a 2 TiB disk */

struct tracker {
    struct map taken_map;
    struct program program;
    uint64_t size_bytes;
    uint64_t bytes_per_bit;
    size_t word_count;
    uint64_t lost_writes; /* count_lost_writes at the last tracker_take_dirty */
    const struct device *device;
    uint64_t backing_stamp; /* device_backing_stamp at the last tracker_take_dirty */
    uint64_t next_bit;      /* where `taken_map` continues */
    uint64_t taken[];       /* the bitmap that the last tracker_take_dirty took */
};

/* True if another device covers the same bytes, or if the disk is a loop device on another block device. */
static bool is_writable_through_others(const struct device *device)
{
    struct stat level = device->status;
    struct stack stack;
    char path[PATH_MAX];
    bool covers_all = false;
    size_t levels_left = sysfs_number(device->sysfs, "partition") != 0 ? 2 : 1;

    stack_find(&device->status, &stack);
    for (size_t i = 0; i < stack.count; i++) {
        if (stack.entries[i].relation == RELATION_BESIDE || stack.entries[i].relation == RELATION_TWIN)
            return true;
    }
    while (levels_left > 0 && S_ISBLK(level.st_mode) && stack_below(level.st_rdev, &level, path, &covers_all))
        levels_left--;
    return levels_left == 0 && S_ISBLK(level.st_mode);
}

/* Why the device's writes cannot be tracked, or NULL. `directory` is the whole disk's directory in sysfs. */
static const char *obstacle(const struct device *device, struct tracker_settings settings,
                            const char *directory)
{
    char queues[PATH_MAX + 8];

    snprintf(queues, sizeof queues, "%s/mq", directory);
    if (device->disk.kind == DISK_FILE)
        return "it is a file";
    if (!S_ISBLK(device->status.st_mode) || directory[0] == '\0')
        return "it has no block device in sysfs";
    if (device->disk.zone_bytes != 0)
        return "it is zoned";
    if (device->disk.kind != DISK_NVME &&
        (access(queues, F_OK) != 0 || strncmp(strrchr(directory, '/'), "/dm-", 4) == 0))
        return "its requests cannot be traced, as with device-mapper and md";
    if (is_writable_through_others(device) || sysfs_count(directory, "holders/*/dm/uuid", "mpath-") > 0)
        return "its blocks can be written through another device";
    return !settings.is_unshared && device_may_have_other_hosts(device) ? "another host may share it" : NULL;
}

static bool is_dirty(const struct tracker *tracker, uint64_t bit)
{
    return (tracker->taken[bit / 64] >> bit % 64 & 1) != 0;
}

static bool next_taken(struct map *map, struct range *range, struct error *error)
{
    struct tracker *tracker = container_of(map, struct tracker, taken_map);
    const uint64_t bits = 64 * (uint64_t)tracker->word_count;
    uint64_t bit = tracker->next_bit;

    (void)error;
    while (bit < bits && !is_dirty(tracker, bit))
        bit = tracker->taken[bit / 64] == 0 ? align_down(bit, 64) + 64 : bit + 1;
    range->start = min_u64(bit * tracker->bytes_per_bit, tracker->size_bytes);
    while (bit < bits && is_dirty(tracker, bit))
        bit++;
    range->end = min_u64(bit * tracker->bytes_per_bit, tracker->size_bytes);
    tracker->next_bit = bit;
    return true;
}

static bool attach(struct tracker *tracker, const char *directory, struct text *reason)
{
    const struct device *device = tracker->device;
    struct watch_settings settings = {
        .is_nvme = device->disk.kind == DISK_NVME,
        .keeps_commands = device_is_on_pcie(device),
        .lba_shift = (watch_word)__builtin_ctzll(device->block_bytes),
        .start = device->origin_bytes,
        .end = device->origin_bytes + tracker->size_bytes,
        .bit_shift = (watch_word)__builtin_ctzll(tracker->bytes_per_bit),
    };

    /* sysfs shows a slash in a disk's name as an exclamation mark. */
    snprintf(settings.name, sizeof settings.name, "%s", strrchr(directory, '/') + 1);
    for (char *at = strchr(settings.name, '!'); at != NULL; at = strchr(at, '!'))
        *at = '/';
    return program_attach(&tracker->program, &settings, WATCH_BITMAP + tracker->word_count, reason);
}

struct tracker *tracker_start(const struct device *device, struct tracker_settings settings,
                              struct text *reason)
{
    const uint64_t size_bytes = device->disk.size_bytes;
    uint64_t bytes_per_bit = LEAF_BYTES;
    char directory[PATH_MAX];

    block_disk_directory(device, directory);
    while (size_bytes / bytes_per_bit > BITS_MAX)
        bytes_per_bit *= 2;

    const size_t word_count = size_bytes / bytes_per_bit / 64 + 1;
    const char *problem = obstacle(device, settings, directory);
    struct tracker *tracker = NULL;

    if (problem == NULL)
        tracker = calloc(1, sizeof *tracker + word_count * sizeof(uint64_t));
    if (tracker == NULL) {
        *reason = text_printf("%s", problem != NULL ? problem : "memory ran out");
        return NULL;
    }
    tracker->taken_map.next = next_taken;
    tracker->device = device;
    tracker->backing_stamp = device_backing_stamp(device);
    tracker->size_bytes = size_bytes;
    tracker->bytes_per_bit = bytes_per_bit;
    tracker->word_count = word_count;
    if (attach(tracker, directory, reason))
        return tracker;
    tracker_free(tracker);
    return NULL;
}

void tracker_free(struct tracker *tracker)
{
    if (tracker != NULL)
        program_close(&tracker->program);
    free(tracker);
}

bool tracker_has_seen_requests(const struct tracker *tracker)
{
    return tracker->program.words[WATCH_SEEN] != 0;
}

/* Counts the requests that may have written without setting a dirty bit. The count never falls, and it rises
 * whenever it cannot be read. */
static uint64_t count_lost_writes(const struct tracker *tracker)
{
    uint64_t misses = 0;

    if (!program_misses(&tracker->program, &misses))
        return tracker->lost_writes + 1;
    return misses + tracker->program.words[WATCH_UNKNOWN_WRITES];
}

/* The file under a loop device can be written directly. A change of the file's stamp reveals that only while
 * no write comes through the device. */
static bool was_bypassed(const struct tracker *tracker, uint64_t stamp, bool any_dirty)
{
    return !any_dirty && stamp != tracker->backing_stamp && !device_is_being_written(tracker->device);
}

struct dirty_amount tracker_count_dirty(struct tracker *tracker)
{
    const uint64_t stamp = device_backing_stamp(tracker->device);
    uint64_t bits = 0;

    for (size_t i = 0; i < tracker->word_count; i++)
        bits += (uint64_t)__builtin_popcountll(tracker->program.words[WATCH_BITMAP + i]);
    if (count_lost_writes(tracker) != tracker->lost_writes || was_bypassed(tracker, stamp, bits > 0))
        return (struct dirty_amount){.is_known = false};
    return (struct dirty_amount){true, bits * tracker->bytes_per_bit, bits * tracker->bytes_per_bit};
}

struct map *tracker_take_dirty(struct tracker *tracker)
{
    const uint64_t lost_before = tracker->lost_writes;
    const uint64_t stamp = device_backing_stamp(tracker->device);
    bool any_dirty = false;

    tracker->lost_writes = count_lost_writes(tracker);
    tracker->next_bit = 0;
    for (size_t i = 0; i < tracker->word_count; i++) {
        _Atomic uint64_t *word = &tracker->program.words[WATCH_BITMAP + i];

        tracker->taken[i] = 0;
        if (*word != 0)
            tracker->taken[i] = atomic_exchange(word, 0);
        any_dirty |= tracker->taken[i] != 0;
    }

    const bool bypassed = was_bypassed(tracker, stamp, any_dirty);

    tracker->backing_stamp = stamp;
    return tracker->lost_writes == lost_before && !bypassed ? &tracker->taken_map : NULL;
}
