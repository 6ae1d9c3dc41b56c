#include "live/tracker.h"

#include "base/sysfs.h"
#include "device/changes.h"
#include "live/dirty_set.h"
#include "live/layout.h"
#include "live/other_writers.h"
#include "live/program.h"
#include "live/unseen_writes.h"

#include <string.h>

#define DOUBT_LAYOUT "a device under it has got a new table or another geometry"
#define DOUBT_OTHER_WRITER \
    "another host, or a program that writes to the file under it, may have written to it"
#define DOUBT_BYPASS "a write has bypassed it, through a device under it"
#define DOUBT_SKIPPED "the kernel has skipped a run of the tracker's program"
#define DOUBT_UNPLACED "it has had a command whose place the tracker cannot tell, or a table was reloaded"

enum {
    QUIET_US = 20000, /* without the completion of an old write, after which there is probably none left */
    QUIET_WAITS_MAX = 25,
};

struct tracker {
    const struct device *device;
    struct tracker_settings settings;
    struct program program;
    struct dirty_set dirty;
    struct unseen_writes unseen;

    struct layout layout;
    struct watch_neighbours neighbours;
    uint64_t device_events;              /* count_device_events when `neighbours` was found */
    struct other_writers *other_writers; /* NULL while there is an obstacle */
    struct text obstacle;

    struct tracker_period period;
    bool relies_on_issuing;
    const char *doubt;
    uint64_t attachment_checksum; /* when it was started */

    /* Too large for the stack. */
    struct layout latest_layout;
    struct watch_neighbours latest_neighbours;
};

const char *tracker_lasting_obstacle(const struct device *device)
{
    char directory[PATH_MAX];

    block_disk_directory(device, directory);
    if (device->disk.kind == DISK_FILE)
        return "it is a file";
    if (!S_ISBLK(device->status.st_mode) || directory[0] == '\0')
        return "it has no block device in sysfs";
    return device->disk.zone_bytes != 0 ? "it is zoned" : NULL;
}

/* Rises whenever a device comes, goes or gets a new table. */
static uint64_t count_device_events(void)
{
    return sysfs_number("/sys/kernel", "uevent_seqnum");
}

/* Finds what the source is made of now, and who else could write to it. A failure sets `obstacle`. */
static bool survey(struct tracker *tracker)
{
    const struct device *device = tracker->device;

    other_writers_close(TAKE(tracker->other_writers));
    tracker->device_events = count_device_events();
    if (!layout_find(device, &tracker->layout, &tracker->obstacle) ||
        !layout_find_neighbours(&tracker->layout, &tracker->neighbours, &tracker->obstacle))
        return false;
    if (tracker->program.state != NULL && tracker->layout.follows_bios != tracker->program.follows_bios) {
        tracker->obstacle = (struct text){"its RAID level has changed"};
        return false;
    }
    tracker->other_writers = other_writers_open(
        device, &tracker->layout,
        (struct other_hosts){tracker->settings.is_unshared, tracker->settings.outlasts_job},
        &tracker->obstacle);
    return tracker->other_writers != NULL;
}

/* A program that runs meanwhile may misplace a completed write, so everything must be read afterwards. */
static void publish_layout(struct tracker *tracker)
{
    volatile struct watch_state *state = tracker->program.state;

    state->layout = tracker->layout.watched;
    state->neighbours = tracker->neighbours;
    for (size_t i = 0; i < WATCH_DISKS_MAX; i++)
        state->mapper_tables[i] = 0;
}

/* The volumes of a thin pool may come and go without disturbing the source. A program that sees half of the
 * new list at worst takes a neighbour's write for a bypass. */
static bool update_neighbours(struct tracker *tracker)
{
    const uint64_t events = count_device_events();
    struct text reason;

    if (tracker->layout.thin_volume_count == 0 || events == tracker->device_events)
        return true;
    if (!layout_find_neighbours(&tracker->layout, &tracker->latest_neighbours, &reason))
        return false;
    tracker->device_events = events;
    tracker->neighbours = tracker->latest_neighbours;
    tracker->program.state->neighbours = tracker->neighbours;
    return true;
}

static bool is_layout_current(struct tracker *tracker)
{
    struct text reason;

    if (tracker->other_writers == NULL)
        return false;
    if (layout_takes_requests(&tracker->layout, 0))
        return true;
    if (!layout_find(tracker->device, &tracker->latest_layout, &reason) ||
        tracker->latest_layout.checksum != tracker->layout.checksum)
        return false;
    return update_neighbours(tracker);
}

/* The kernel skips the program for completions whenever a request of any disk completes in an interrupt of
 * that program. On a machine with several busy disks, no day passes without that. But the program for issued
 * requests has seen all that matters of such a request, unless it went to a member of a linear array. */
static bool may_rely_on_issuing(const struct tracker *tracker)
{
    const struct layout *layout = &tracker->layout;

    return tracker->settings.outlasts_job && (layout->follows_bios || layout->watched.disk_count == 1);
}

/* The count never falls, and it rises whenever it cannot be read. */
static uint64_t count_skipped_runs(const struct tracker *tracker)
{
    const enum hook of_requests = tracker->relies_on_issuing ? HOOK_REQUEST_ISSUED : HOOK_REQUEST_DONE;
    uint64_t count = 0;

    if (!program_add_misses(&tracker->program, of_requests, &count) ||
        !program_add_misses(&tracker->program, HOOK_BIO_QUEUED, &count))
        return tracker->period.skipped_runs + 1;
    return count;
}

/* Whether something may have changed the source in this period without making pages dirty. */
static const char *find_lost_writes(struct tracker *tracker, bool renews)
{
    const struct tracker_period before = tracker->period;
    const uint64_t unknown_writes = tracker->program.state->unknown_writes;
    const uint64_t skipped_runs = count_skipped_runs(tracker);

    if (renews) {
        tracker->period.unknown_writes = unknown_writes;
        tracker->period.skipped_runs = skipped_runs;
    }
    if (unknown_writes != before.unknown_writes)
        return DOUBT_UNPLACED;
    return skipped_runs != before.skipped_runs ? DOUBT_SKIPPED : NULL;
}

static uint64_t count_missed_completions(const struct tracker *tracker)
{
    uint64_t count = 0;

    if (!program_add_misses(&tracker->program, HOOK_BIO_DONE, &count))
        return tracker->period.missed_completions + 1;
    return count;
}

/* The spare hook stands in for a missed completion only if the write is remembered. So a miss matters until
 * the source has once been seen without writes in flight. */
static bool may_have_missed_old_write(struct tracker *tracker, bool renews)
{
    if (!tracker->layout.follows_bios || tracker->period.are_old_writes_done)
        return false;

    const bool is_idle = !block_is_being_written(layout_device(&tracker->layout, 0));
    const uint64_t count = count_missed_completions(tracker);
    const bool has_missed = count != tracker->period.missed_completions;

    if (renews || !has_missed) {
        tracker->period.missed_completions = count;
        tracker->period.are_old_writes_done = is_idle;
    }
    return has_missed;
}

static bool was_bypassed(const struct tracker *tracker)
{
    return tracker->period.is_bypass_in_flight ||
           tracker->program.state->bypassing_writes != tracker->period.bypassing_writes;
}

/* A write that bypasses the source is seen when it is queued, so the next pass could read its blocks too
 * early. */
static void await_bypassing_writes(struct tracker *tracker)
{
    tracker->period.bypassing_writes = tracker->program.state->bypassing_writes;
    tracker->period.is_bypass_in_flight = false;
    for (size_t i = 1; i < tracker->layout.watched.disk_count && !tracker->period.is_bypass_in_flight; i++)
        tracker->period.is_bypass_in_flight = !block_await_writes(layout_device(&tracker->layout, i));
}

/* Starts a period. Gives why writes may have been lost in the one that ends, or NULL. */
static const char *renew(struct tracker *tracker)
{
    const char *doubt = is_layout_current(tracker) ? NULL : DOUBT_LAYOUT;

    if (doubt == NULL && other_writers_renew(tracker->other_writers, tracker->program.state))
        doubt = DOUBT_OTHER_WRITER;
    if (doubt != NULL) {
        if (!survey(tracker))
            return doubt;
        publish_layout(tracker);
    }
    if (was_bypassed(tracker)) {
        await_bypassing_writes(tracker);
        doubt = DOUBT_BYPASS;
    }

    if (tracker->period.has_unseen_writes || unseen_writes_exist(&tracker->unseen, false))
        doubt = DOUBT_SKIPPED;
    tracker->period.has_unseen_writes = false;
    if (may_have_missed_old_write(tracker, true))
        doubt = DOUBT_SKIPPED;

    const char *loss = find_lost_writes(tracker, true);

    if (doubt == NULL && loss == NULL)
        return NULL;

    /* Everything will be read, so the requests that have gone unseen so far no longer matter. */
    unseen_writes_renew(&tracker->unseen);
    return doubt != NULL ? doubt : loss;
}

static bool attach(struct tracker *tracker)
{
    const struct device *device = tracker->device;
    struct dirty_set *dirty = &tracker->dirty;

    if (!dirty_set_open(dirty, device->disk.size_bytes)) {
        tracker->obstacle = (struct text){"memory ran out"};
        return false;
    }

    const struct watch_settings settings = {
        .size_bytes = dirty->size_bytes,
        .slot_shift = dirty->slot_shift,
        .unit_shift = dirty->unit_shift,
        .bio_disk = tracker->layout.follows_bios ? tracker->layout.watched.disks[0].number : 0,
        .origin_bytes = device->origin_bytes,
    };

    if (!program_load(&tracker->program, &settings, dirty->word_count, &tracker->obstacle))
        return false;
    dirty->words = tracker->program.dirty_words;
    publish_layout(tracker);
    return program_attach(&tracker->program, &tracker->obstacle);
}

/* A bio that was queued before the programs were attached cannot be placed when it completes. Waiting for
 * such bios before the first pass saves a pass that compares everything. */
static void await_old_writes(struct tracker *tracker)
{
    const volatile struct watch_state *state = tracker->program.state;

    tracker->period.are_old_writes_done = block_await_writes(layout_device(&tracker->layout, 0));

    /* dm-crypt and dm-thin count a write as in flight only once they pass it down. */
    for (int waits = 0; waits < QUIET_WAITS_MAX; waits++) {
        const uint64_t before = state->unknown_writes;

        usleep(QUIET_US);
        if (state->unknown_writes == before)
            break;
    }
    if (was_bypassed(tracker))
        await_bypassing_writes(tracker);
    tracker->period.missed_completions = count_missed_completions(tracker);
    find_lost_writes(tracker, true);
}

struct tracker *tracker_start(const struct device *device, struct tracker_settings settings,
                              struct text *reason)
{
    const char *problem = tracker_lasting_obstacle(device);
    struct tracker *tracker = problem == NULL ? calloc(1, sizeof *tracker) : NULL;

    if (tracker == NULL) {
        *reason = text_printf("%s", problem != NULL ? problem : "memory ran out");
        return NULL;
    }
    tracker->device = device;
    tracker->settings = settings;
    if (!survey(tracker) || !attach(tracker)) {
        *reason = tracker->obstacle;
        tracker_free(tracker);
        return NULL;
    }
    tracker->unseen = (struct unseen_writes){.program = &tracker->program, .layout = &tracker->layout};
    unseen_writes_renew(&tracker->unseen);
    tracker->relies_on_issuing = may_rely_on_issuing(tracker);
    if (settings.outlasts_job)
        tracker->attachment_checksum = layout_attachment_checksum(&tracker->layout, device);
    if (tracker->layout.follows_bios)
        await_old_writes(tracker);
    return tracker;
}

void tracker_free(struct tracker *tracker)
{
    if (tracker == NULL)
        return;
    program_close(&tracker->program);
    dirty_set_close(&tracker->dirty);
    other_writers_close(tracker->other_writers);
    free(tracker);
}

bool tracker_has_seen_requests(const struct tracker *tracker)
{
    return tracker->program.state->has_seen_io != 0;
}

const char *tracker_obstacle(const struct tracker *tracker)
{
    return tracker->other_writers == NULL ? tracker->obstacle.s : NULL;
}

/* The part of a range of the whole disk that lies in the source, counted from the source's start. */
static struct range within_source(const struct device *device, struct range range)
{
    const uint64_t origin = device->origin_bytes;
    const uint64_t size_bytes = device->disk.size_bytes;

    return (struct range){min_u64(max_u64(range.start, origin) - origin, size_bytes),
                          min_u64(max_u64(range.end, origin) - origin, size_bytes)};
}

struct in_flight_count {
    const struct device *device;
    struct dirty_count count;
    bool has_unplaced; /* a write with an empty range */
};

static void count_in_flight(void *context, struct write_in_flight write)
{
    struct in_flight_count *sum = context;
    const struct range range = within_source(sum->device, write.range);

    sum->has_unplaced |= write.range.start == write.range.end;
    if (range.start == range.end)
        return;
    sum->count.page_bytes += align_up(range.end, PAGE_BYTES) - align_down(range.start, PAGE_BYTES);
    sum->count.leaf_bytes += align_up(range.end, LEAF_BYTES) - align_down(range.start, LEAF_BYTES);
}

/* As renew, but the period goes on. */
static const char *find_doubt(struct tracker *tracker)
{
    if (tracker->period.has_unseen_writes)
        return DOUBT_SKIPPED;
    if (!is_layout_current(tracker))
        return DOUBT_LAYOUT;
    if (other_writers_may_have_written(tracker->other_writers, tracker->program.state))
        return DOUBT_OTHER_WRITER;
    if (was_bypassed(tracker))
        return DOUBT_BYPASS;
    if (may_have_missed_old_write(tracker, false))
        return DOUBT_SKIPPED;
    return find_lost_writes(tracker, false);
}

struct dirty_amount tracker_count_dirty(struct tracker *tracker)
{
    const uint64_t size_bytes = tracker->device->disk.size_bytes;
    struct in_flight_count in_flight = {.device = tracker->device};

    /* A write moves from being in flight to the dirty set, so this order cannot miss it. */
    if (!program_visit_in_flight(&tracker->program, count_in_flight, &in_flight))
        return (struct dirty_amount){.is_known = false};

    const struct dirty_count done = dirty_set_count(&tracker->dirty);
    const bool seems_clean = done.page_bytes + in_flight.count.page_bytes == 0;

    tracker->period.has_unseen_writes |= unseen_writes_exist(&tracker->unseen, seems_clean);

    /* Nothing tells whether a passthrough command is still running. That matters once the rest is copied. */
    tracker->period.has_unseen_writes |=
        seems_clean && in_flight.has_unplaced && !tracker->layout.follows_bios;
    tracker->doubt = find_doubt(tracker);
    if (tracker->doubt != NULL)
        return (struct dirty_amount){.is_known = false};
    return (struct dirty_amount){
        .is_known = true,
        .page_bytes = min_u64(done.page_bytes + in_flight.count.page_bytes, align_up(size_bytes, PAGE_BYTES)),
        .leaf_bytes = min_u64(done.leaf_bytes + in_flight.count.leaf_bytes, align_up(size_bytes, LEAF_BYTES)),
    };
}

static void mark_in_flight(void *context, struct write_in_flight write)
{
    struct tracker *tracker = context;

    dirty_set_add_units(&tracker->dirty, within_source(tracker->device, write.range));
}

/* A request that is remembered while the disk is idle has completed unseen, and would count as in flight for
 * ever. The whole disk is asked, since a partition of a multipath namespace counts nothing. */
static void retire_if_complete(void *context, struct write_in_flight write)
{
    struct tracker *tracker = context;

    if (write.range.start == write.range.end || block_is_being_written(layout_device(&tracker->layout, 0)))
        return;

    const struct range range = program_forget_write(&tracker->program, write);

    dirty_set_add_units(&tracker->dirty, within_source(tracker->device, range));
    __atomic_fetch_add(&tracker->program.state->completed_bytes[0].count, range.end - range.start,
                       __ATOMIC_SEQ_CST);
}

/* Only before a pass that reads everything. */
static void forget_passthrough(void *program, struct write_in_flight write)
{
    if (write.range.start == write.range.end)
        program_forget_write(program, write);
}

struct map *tracker_take_dirty(struct tracker *tracker)
{
    if (tracker->period.has_unseen_writes)
        program_visit_in_flight(&tracker->program, forget_passthrough, &tracker->program);
    if (!tracker->layout.follows_bios && !block_is_being_written(layout_device(&tracker->layout, 0)))
        program_visit_in_flight(&tracker->program, retire_if_complete, tracker);

    tracker->doubt = renew(tracker);

    /* A write that seems to be in flight may have completed unseen. */
    const bool has_in_flight = program_visit_in_flight(&tracker->program, mark_in_flight, tracker);
    struct map *taken = dirty_set_take(&tracker->dirty);

    return tracker->doubt == NULL && has_in_flight ? taken : NULL;
}

const char *tracker_doubt(const struct tracker *tracker)
{
    return tracker->doubt != NULL ? tracker->doubt : "its writes in flight cannot be listed";
}

/* Between jobs */

bool tracker_pin(struct tracker *tracker, const char *directory)
{
    return program_pin(&tracker->program, directory);
}

void tracker_remember(const struct tracker *tracker, struct tracker_memory *memory)
{
    *memory = (struct tracker_memory){
        .size_bytes = tracker->dirty.size_bytes,
        .follows_bios = tracker->program.follows_bios,
        .relies_on_issuing = tracker->relies_on_issuing,
        .layout_checksum = tracker->layout.checksum,
        .attachment_checksum = tracker->attachment_checksum,
        .period = tracker->period,
        .known_shortfall_bytes = tracker->unseen.known_shortfall_bytes,
        .stamps = other_writers_stamps(tracker->other_writers),
    };
}

static bool reopen(struct tracker *tracker, const char *directory, const struct tracker_memory *memory)
{
    if (!dirty_set_open(&tracker->dirty, memory->size_bytes) ||
        !program_reopen(&tracker->program, directory, memory->follows_bios, tracker->dirty.word_count))
        return false;
    tracker->dirty.words = tracker->program.dirty_words;
    tracker->period = memory->period;
    tracker->relies_on_issuing = memory->relies_on_issuing;
    tracker->unseen =
        (struct unseen_writes){&tracker->program, &tracker->layout, memory->known_shortfall_bytes};
    return true;
}

/* Nothing tells whether a passthrough command that seems to be in flight has completed unseen. A bio without
 * a range is only a flush, or a bypass that has been counted. */
static bool has_unplaced_in_flight(struct tracker *tracker)
{
    struct in_flight_count in_flight = {.device = tracker->device};

    if (tracker->layout.follows_bios)
        return false;
    return !program_visit_in_flight(&tracker->program, count_in_flight, &in_flight) || in_flight.has_unplaced;
}

static const char *resume(struct tracker *tracker, const char *directory, const struct tracker_memory *memory)
{
    if (tracker->device->disk.size_bytes != memory->size_bytes)
        return "it has been resized";
    if (!survey(tracker))
        return tracker->obstacle.s;
    tracker->attachment_checksum = layout_attachment_checksum(&tracker->layout, tracker->device);
    if (tracker->attachment_checksum != memory->attachment_checksum)
        return "it, or a device under it, has been attached anew or replaced";
    if (tracker->layout.checksum != memory->layout_checksum)
        return DOUBT_LAYOUT;
    if (!reopen(tracker, directory, memory))
        return "a part of its tracker has been removed";
    other_writers_restore(tracker->other_writers, &memory->stamps);
    tracker->program.state->neighbours = tracker->neighbours;
    tracker->program.state->has_seen_io = 0;
    if (!tracker_count_dirty(tracker).is_known)
        return tracker_doubt(tracker);
    return has_unplaced_in_flight(tracker) ? DOUBT_UNPLACED : NULL;
}

struct tracker *tracker_resume(const struct device *device, struct tracker_settings settings,
                               const char *directory, const struct tracker_memory *memory,
                               struct text *reason)
{
    struct tracker *tracker = calloc(1, sizeof *tracker);
    const char *doubt = "memory ran out";

    if (tracker != NULL) {
        tracker->device = device;
        tracker->settings = settings;
        doubt = resume(tracker, directory, memory);
    }
    if (doubt == NULL)
        return tracker;
    *reason = text_printf("%s", doubt);
    tracker_free(tracker);
    return NULL;
}

uint64_t tracker_peek(const char *directory, const struct tracker_memory *memory)
{
    struct tracker *tracker = calloc(1, sizeof *tracker);
    uint64_t bytes = BYTES_UNKNOWN;

    if (tracker != NULL && reopen(tracker, directory, memory) && !was_bypassed(tracker) &&
        find_lost_writes(tracker, false) == NULL)
        bytes = dirty_set_count(&tracker->dirty).page_bytes;
    tracker_free(tracker);
    return bytes;
}
