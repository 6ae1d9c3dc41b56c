#include "copy/tracking.h"

#include <inttypes.h>
#include <string.h>

#define REREAD_BYTES_MIN MIB

enum {
    SUSPENDED_MS_MIN = 500 /* the two clocks are not read at the same instant */
};

static uint64_t clock_ms(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

static uint64_t suspended_ms(void)
{
    const uint64_t awake_ms = clock_ms(CLOCK_MONOTONIC);

    return max_u64(clock_ms(CLOCK_BOOTTIME), awake_ms) - awake_ms;
}

static struct device *device_of(const struct tracking *tracking)
{
    return tracking->passes->source->device;
}

static struct tracker_settings tracker_settings_of(const struct tracking *tracking)
{
    return (struct tracker_settings){.is_unshared = tracking->settings.is_unshared, .outlasts_job = true};
}

/* Why the record does not lead from the parent to now, or NULL. A suspended machine may have hibernated, and
 * another system may have run meanwhile. */
static const char *doubt_about_record(const struct tracking *tracking, const struct image_identity *parent)
{
    const struct pin_record *record = tracking->record;

    if (!pins_read_record(&tracking->pins, tracking->record))
        return "no tracker has been attached since the last backup, as after a reboot, a move of the folder "
               "or `nsclone track "
               "--stop`, or in a container without the host's /sys/fs/bpf";
    if (strcmp(record->label.version, pins_version().s) != 0)
        return "another version of nsclone has attached its tracker";
    if (!record->is_settled)
        return "the last tracked backup failed or was killed";
    if (!identity_is_named(parent, &record->parent))
        return "the newest backup is not the one that the tracker goes on from";
    if (suspended_ms() > record->suspended_ms + SUSPENDED_MS_MIN)
        return "the machine was suspended, and another system may have written to it";
    return NULL;
}

/* If the clock has been set, the longer of two measures counts. */
static uint64_t seconds_since_last_run(const struct pin_record *record)
{
    const uint64_t wall = clock_ms(CLOCK_REALTIME) / 1000;
    const uint64_t boot = clock_ms(CLOCK_BOOTTIME) / 1000;

    return max_u64(wall - min_u64(record->wall_seconds, wall), boot - min_u64(record->boot_seconds, boot));
}

/* Where the rereading would be by now, had it gone round the disk since 1970. A tracker is replaced by every
 * full backup and reboot, so one that began at offset 0 might never get to the end. */
static uint64_t first_reread_offset(const struct tracking *tracking)
{
    const uint64_t period = tracking->settings.reread_seconds;
    const double part = (double)(clock_ms(CLOCK_REALTIME) / 1000 % period) / (double)period;

    return align_down((uint64_t)(part * (double)device_of(tracking)->disk.size_bytes), LEAF_BYTES);
}

/* The share goes on where the last one ended, and wraps around the end of the disk. */
static bool reread_share(struct tracking *tracking, struct error *error)
{
    struct pin_record *record = tracking->record;
    const uint64_t size = device_of(tracking)->disk.size_bytes;
    const uint64_t lap = align_up(size, LEAF_BYTES);
    const double part = (double)seconds_since_last_run(record) / (double)tracking->settings.reread_seconds;
    const uint64_t due = part < 1 ? align_up((uint64_t)(part * (double)size) + 1, LEAF_BYTES) : lap;
    const uint64_t start = record->reread_offset;
    const uint64_t end = start + min_u64(max_u64(due, REREAD_BYTES_MIN), lap);
    const struct range share[] = {{0, end - min_u64(end, lap)}, {start, min_u64(end, size)}};

    record->reread_offset = end < lap ? end : end - lap;
    if (!first_changes_reread(tracking->changes, share, COUNT_OF(share), error))
        return false;
    tracking->result.reread_bytes = tracking->changes->reread_bytes;
    return true;
}

static void stamp_record(struct pin_record *record)
{
    record->is_settled = false;
    record->wall_seconds = clock_ms(CLOCK_REALTIME) / 1000;
    record->boot_seconds = clock_ms(CLOCK_BOOTTIME) / 1000;
}

/* The dirty pages, or NULL after setting `why_not`. They are gone once they are taken, so the record is
 * marked first. */
static struct map *take_dirty(struct tracking *tracking)
{
    struct text *why_not = &tracking->result.why_not;
    struct map *dirty = NULL;

    stamp_record(tracking->record);
    if (tracking->result.reread_bytes > 0 && !tracker_has_seen_requests(tracking->tracker))
        *why_not = (struct text){"the tracker no longer sees its requests"};
    else if (!pins_write_record(&tracking->pins, tracking->record))
        *why_not = text_printf("the tracker's record cannot be written (%s)", strerror(errno));
    else if ((dirty = tracker_take_dirty(tracking->tracker)) == NULL)
        *why_not = text_printf("%s", tracker_doubt(tracking->tracker));
    return dirty;
}

static bool use_tracker(struct tracking *tracking, struct error *error)
{
    struct tracking_result *result = &tracking->result;
    uint64_t missed_offset = 0;

    if (!passes_load_baseline(tracking->passes, error))
        return false;
    tracking->changes = first_changes_new(tracking->passes, error);
    if (tracking->changes == NULL || !reread_share(tracking, error))
        return false;

    struct map *dirty = take_dirty(tracking);

    if (dirty == NULL)
        return true;
    if (!first_changes_apply(tracking->changes, dirty, &missed_offset, error))
        return false;
    result->is_tracked = missed_offset == BYTES_UNKNOWN;
    result->has_missed_writes = !result->is_tracked;
    if (result->has_missed_writes)
        result->why_not = text_printf("it differs from the last backup at offset %" PRIu64
                                      ", where the tracker has seen no write",
                                      missed_offset);
    return true;
}

/* Replaces whatever is pinned. The record comes first, so that the rest can always be found. */
static bool attach_anew(struct tracking *tracking, struct text *reason)
{
    const struct device *device = device_of(tracking);
    struct pin_record *record = tracking->record;
    struct pin_label *label = &record->label;

    tracker_free(TAKE(tracking->tracker));
    memset(record, 0, sizeof *record);
    snprintf(label->version, sizeof label->version, "%.60s", pins_version().s);
    snprintf(label->source, sizeof label->source, "%s", device->name);
    snprintf(label->folder, sizeof label->folder, "%s", tracking->settings.folder);
    label->device = device->status.st_rdev;
    record->suspended_ms = suspended_ms();
    record->reread_offset = first_reread_offset(tracking);
    stamp_record(record);

    const bool is_cleared = pins_clear(&tracking->pins);

    if (is_cleared) {
        tracking->tracker = tracker_start(device, tracker_settings_of(tracking), reason);
        if (tracking->tracker == NULL)
            return false;
    }
    if (is_cleared && pins_write_record(&tracking->pins, record) &&
        tracker_pin(tracking->tracker, tracking->pins.directory.s))
        return true;
    *reason = text_printf("its tracker cannot be pinned (%s)", strerror(errno));
    tracker_free(TAKE(tracking->tracker));
    pins_clear(&tracking->pins);
    return false;
}

static void resume_tracker(struct tracking *tracking, const struct image_identity *parent)
{
    const char *doubt = doubt_about_record(tracking, parent);

    if (doubt != NULL)
        tracking->result.why_not = text_printf("%s", doubt);
    else
        tracking->tracker =
            tracker_resume(device_of(tracking), tracker_settings_of(tracking), tracking->pins.directory.s,
                           &tracking->record->memory, &tracking->result.why_not);
}

static void warn_of_full_read(const struct tracking *tracking)
{
    const struct tracking_result *result = &tracking->result;
    struct task *task = tracking->passes->source->task;
    const char *name = device_of(tracking)->name;

    if (result->has_missed_writes)
        task_alert(task,
                   "all of %s is compared, since %s. Earlier tracked backups may lack such changes; look for "
                   "whatever else writes to it, such as another host",
                   name, result->why_not.s);
    else if (result->why_not.s[0] != '\0')
        task_note(task, NSCLONE_NOTE_WARNING, "all of %s is read, since %s", name, result->why_not.s);
}

/* A file is refused before bpffs is touched. */
static bool open_pins(struct tracking *tracking, struct text *reason)
{
    const char *obstacle = tracker_lasting_obstacle(device_of(tracking));

    if (obstacle == NULL)
        return pins_open(&tracking->pins, tracking->settings.name, reason);
    *reason = text_printf("%s", obstacle);
    return false;
}

bool tracking_begin(struct tracking *tracking, struct passes *passes, const struct image_identity *parent,
                    struct error *error)
{
    struct tracking_result *result = &tracking->result;
    struct text obstacle;

    tracking->passes = passes;
    result->was_asked = true;
    tracking->record = allocate(1, sizeof *tracking->record, error);
    if (tracking->record == NULL)
        return false;

    bool can_track = open_pins(tracking, &obstacle);

    if (can_track && parent != NULL)
        resume_tracker(tracking, parent);
    if (tracking->tracker != NULL && !use_tracker(tracking, error))
        return false;
    if (can_track && !result->is_tracked)
        can_track = attach_anew(tracking, &obstacle);
    if (!can_track && !result->has_missed_writes)
        result->why_not = text_printf("its writes cannot be tracked (%.400s)", obstacle.s);
    warn_of_full_read(tracking);
    return true;
}

void tracking_settle(struct tracking *tracking, const struct image_identity *image)
{
    if (tracking->tracker == NULL)
        return;

    struct task *task = tracking->passes->source->task;
    struct pin_record *record = tracking->record;

    if (tracking->passes->result.read_bytes > 0 && !tracker_has_seen_requests(tracking->tracker)) {
        task_note(task, NSCLONE_NOTE_WARNING,
                  "no tracker stays on %s, since the kernel does not trace its requests",
                  device_of(tracking)->name);
        pins_clear(&tracking->pins);
        return;
    }
    record->is_settled = true;
    record->parent = *image;
    tracker_remember(tracking->tracker, &record->memory);
    tracking->result.is_attached = pins_write_record(&tracking->pins, record);
    if (!tracking->result.is_attached)
        task_note(task, NSCLONE_NOTE_WARNING,
                  "cannot write the tracker's record (%m), so the next backup will read everything");
}

void tracking_close(struct tracking *tracking)
{
    tracker_free(TAKE(tracking->tracker));
    pins_close(&tracking->pins);
    first_changes_free(TAKE(tracking->changes));
    free(TAKE(tracking->record));
}
