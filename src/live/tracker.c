#include "live/tracker.h"

#include "base/sysfs.h"
#include "device/changes.h"
#include "device/stack.h"
#include "live/program.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BITS_MAX (UINT64_C(1) << 25) /* 4 MiB; each is a leaf on a disk of up to 2 TiB */

struct tracker {
    struct map taken_map;
    struct program program;
    uint64_t size_bytes;
    uint64_t granule;
    size_t word_count;
    uint64_t doubts; /* unplaced requests and misses, at the last take */
    const struct device *device;
    uint64_t backing_stamp; /* likewise */
    uint64_t next_bit;
    uint64_t taken[];
};

static bool has_other_ways_in(const struct device *device)
{
    struct stat layer = device->status;
    struct stack stack;
    char path[PATH_MAX];
    bool all = false;
    size_t block_layers = sysfs_number(device->sysfs, "partition") != 0 ? 2 : 1;

    stack_find(&device->status, &stack);
    for (size_t i = 0; i < stack.count; i++) {
        if (stack.layers[i].relation == RELATION_BESIDE || stack.layers[i].relation == RELATION_TWIN)
            return true;
    }
    while (block_layers > 0 && S_ISBLK(layer.st_mode) && stack_below(layer.st_rdev, &layer, path, &all))
        block_layers--;
    return block_layers == 0 && S_ISBLK(layer.st_mode);
}

static const char *obstacle(const struct device *device, const char *directory)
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
    if (has_other_ways_in(device) || sysfs_count(directory, "holders/*/dm/uuid", "mpath-") > 0)
        return "its blocks can be written through another device";
    return device_may_have_other_hosts(device) ? "another host may share it" : NULL;
}

static bool is_set(const struct tracker *tracker, uint64_t bit)
{
    return (tracker->taken[bit / 64] >> bit % 64 & 1) != 0;
}

static bool next_taken(struct map *map, struct range *range, struct error *error)
{
    struct tracker *tracker = (struct tracker *)map;
    const uint64_t bits = 64 * (uint64_t)tracker->word_count;
    uint64_t bit = tracker->next_bit;

    (void)error;
    while (bit < bits && !is_set(tracker, bit))
        bit = tracker->taken[bit / 64] == 0 ? align_down(bit, 64) + 64 : bit + 1;
    range->start = min_u64(bit * tracker->granule, tracker->size_bytes);
    while (bit < bits && is_set(tracker, bit))
        bit++;
    range->end = min_u64(bit * tracker->granule, tracker->size_bytes);
    tracker->next_bit = bit;
    return true;
}

struct tracker *tracker_start(const struct device *device, struct text *reason)
{
    const uint64_t size = device->disk.size_bytes;
    uint64_t granule = LEAF_BYTES;
    char directory[PATH_MAX];
    struct text words;

    block_disk_directory(device, directory);
    while (size / granule > BITS_MAX)
        granule *= 2;

    const size_t word_count = size / granule / 64 + 1;
    const char *problem = obstacle(device, directory);
    struct tracker *tracker =
        problem == NULL ? calloc(1, sizeof *tracker + word_count * sizeof(uint64_t)) : NULL;

    if (tracker != NULL) {
        struct watch_settings settings = {
            .is_nvme = device->disk.kind == DISK_NVME,
            .keeps_commands = device_is_on_pcie(device),
            .lba_shift = (watch_word)__builtin_ctzll(device->block_bytes),
            .start = device->origin_bytes,
            .end = device->origin_bytes + size,
            .granule_shift = (watch_word)__builtin_ctzll(granule),
        };

        /* sysfs shows a slash in a disk's name as an exclamation mark. */
        snprintf(settings.name, sizeof settings.name, "%s", strrchr(directory, '/') + 1);
        for (char *mark; (mark = strchr(settings.name, '!')) != NULL;)
            *mark = '/';
        tracker->taken_map.next = next_taken;
        tracker->device = device;
        tracker->backing_stamp = device_backing_stamp(device);
        tracker->size_bytes = size;
        tracker->granule = granule;
        tracker->word_count = word_count;
        problem = program_attach(&tracker->program, &settings, WATCH_BITMAP + word_count, &words);
        if (problem == NULL)
            return tracker;
    }
    snprintf(reason->s, sizeof reason->s, "%s", problem != NULL ? problem : "memory ran out");
    tracker_free(tracker);
    return NULL;
}

void tracker_free(struct tracker *tracker)
{
    if (tracker != NULL)
        program_close(&tracker->program);
    free(tracker);
}

bool tracker_has_seen(const struct tracker *tracker)
{
    return tracker->program.words[WATCH_SEEN] != 0;
}

/* It only grows, and grows too if it cannot be read. */
static uint64_t count_doubts(const struct tracker *tracker)
{
    uint64_t misses = 0;

    return program_misses(&tracker->program, &misses) ? misses + tracker->program.words[WATCH_UNPLACED]
                                                      : tracker->doubts + 1;
}

/* The file under a loop device can be written past it. That shows only while nothing comes through the
 * device. */
static bool was_bypassed(const struct tracker *tracker, uint64_t stamp, bool any_marked)
{
    return !any_marked && stamp != tracker->backing_stamp && !device_is_being_written(tracker->device);
}

uint64_t tracker_pending(struct tracker *tracker)
{
    const uint64_t stamp = device_backing_stamp(tracker->device);
    uint64_t bits = 0;

    for (size_t i = 0; i < tracker->word_count; i++)
        bits += (uint64_t)__builtin_popcountll(tracker->program.words[WATCH_BITMAP + i]);
    return count_doubts(tracker) == tracker->doubts && !was_bypassed(tracker, stamp, bits > 0)
               ? bits * tracker->granule
               : BYTES_UNKNOWN;
}

struct map *tracker_take(struct tracker *tracker)
{
    const uint64_t before = tracker->doubts;
    const uint64_t stamp = device_backing_stamp(tracker->device);
    bool any = false;

    tracker->doubts = count_doubts(tracker);
    tracker->next_bit = 0;
    for (size_t i = 0; i < tracker->word_count; i++) {
        _Atomic uint64_t *word = &tracker->program.words[WATCH_BITMAP + i];

        tracker->taken[i] = *word != 0 ? atomic_exchange(word, 0) : 0;
        any = any || tracker->taken[i] != 0;
    }

    const bool bypassed = was_bypassed(tracker, stamp, any);

    tracker->backing_stamp = stamp;
    return tracker->doubts == before && !bypassed ? &tracker->taken_map : NULL;
}
