#include "live/live.h"

#include "base/process.h"
#include "base/scratch.h"
#include "device/changes.h"
#include "device/members.h"
#include "live/catch_up.h"
#include "live/handover.h"
#include "live/hindrances.h"
#include "live/outrun.h"

#include <fcntl.h>

#define FREEZE_LIMIT_SECONDS 30.0
#define STRAGGLER_BYTES (4 * MIB) /* so little is copied without thawing first */

enum {
    PAUSES_MAX = 6,
    PASSES_A_PAUSE = 3,
    RETREATS_MAX = 3, /* of those pauses, so many may be ended at once because too much is left */
};

/* One freeze, with the last pass in it. */
struct attempt {
    bool may_retreat;
    bool has_retreated;
    bool held_still; /* nothing was written during the pass, which makes the copy that of one moment */
    double began;
    double frozen_seconds;
};

/* `result` is NULL for --on-pause, which a cancelled job cuts short. --on-resume always runs to its end. */
static bool run_hook(const struct live *live, const char *option, const char *command, const char *result,
                     struct error *error)
{
    char source[PATH_MAX + 32];
    char target[PATH_MAX + 32];
    pid_t pid = 0;
    int status = 0;

    snprintf(source, sizeof source, "NSCLONE_SOURCE=%s", live->source->device->name);
    snprintf(target, sizeof target, "NSCLONE_TARGET=%s", live->passes->sink->name);

    /* The command's output goes to standard error, since standard output may carry the image. No progress is
     * shown there meanwhile. */
    task_stage(live->task, NULL, 0);
    task_note(live->task, NSCLONE_NOTE_DETAIL, "running the command of %s", option);
    if (!process_start((const char *[]){"sh", "-c", command, NULL},
                       (const char *[]){source, target, result, NULL},
                       (const int[]){-1, STDERR_FILENO, STDERR_FILENO}, true, &pid, error))
        return false;
    while (!process_ended(pid, TASK_TICK_MS / 1000.0, &status)) {
        if (result == NULL && !task_tick(live->task, error)) {
            process_stop(pid, 0);
            return false;
        }
    }
    if (status != 0)
        return fail(error, NSCLONE_FAILED, "the command of %s %s", option, process_describe_exit(status).s);
    return true;
}

static bool would_be_frozen(const void *users, const char *directory)
{
    return is_stored_on_object(users, AT_FDCWD, directory);
}

static bool place_temporary_files(struct live *live, struct error *error)
{
    live->avoided_scratch = scratch_avoid(would_be_frozen, live->users);
    if (would_be_frozen(live->users, scratch_directory()))
        return fail(error, NSCLONE_REFUSED,
                    "temporary files would go to %s, which is on %s and would be frozen; set TMPDIR",
                    scratch_directory(), live->source->device->name);
    task_note(live->task, NSCLONE_NOTE_DETAIL, "temporary files go to %s", scratch_directory());
    return true;
}

bool live_open(struct live *live, struct passes *passes, struct live_settings settings, struct error *error)
{
    const struct device *device = passes->source->device;

    *live = (struct live){.task = passes->source->task,
                          .settings = settings,
                          .source = passes->source,
                          .passes = passes,
                          .claim = -1};
    live->freezer = allocate(1, sizeof *live->freezer, error);
    if (live->freezer == NULL)
        return false;

    /* If nobody has claimed the source, we do, so that no other job takes it for a target. */
    if (S_ISBLK(device->status.st_mode))
        live->claim = reopen_exclusive(device->fd);
    if (!hindrances_look(live, error) || !place_temporary_files(live, error))
        return false;
    if (settings.is_final && !handover_foresee(live, error))
        return false;

    const bool ok = catch_up_prepare(live, error);

    freezer_release(live->freezer);
    return ok;
}

static uint32_t freeze_limit_ms(const struct live *live)
{
    const bool reads_everything = live->tracker == NULL || live->last_pass_compares;
    const double expected =
        reads_everything ? live->first_pass_seconds : live->settings.max_pause_ms / 1000.0;
    const double limit = FREEZE_LIMIT_SECONDS + 3 * expected;

    if (live->settings.freeze_limit_ms != 0)
        return live->settings.freeze_limit_ms;
    return (uint32_t)min_u64((uint64_t)(limit * 1000), UINT32_MAX);
}

static bool last_pass(struct live *live, bool *held_still, struct error *error)
{
    const struct device *device = live->source->device;
    struct tracker *tracker = live->tracker;

    /* The tracker lost writes. Thaw and retry, rather than read everything while frozen. */
    if (tracker != NULL && !live->last_pass_compares && !tracker_count_dirty(tracker).is_known)
        return true;

    live->last_stamp = device_data_stamp(device);
    live->pass_began = now_seconds();
    if (!passes_run(live->passes, tracker != NULL ? tracker_take_dirty(tracker) : NULL, error) ||
        !device_settle(device, error))
        return false;
    *held_still = source_has_held_still(live) && !passes_need_another(live->passes);
    if (!device_has_kept_its_size(device))
        return fail(error, NSCLONE_FAILED, "%s changed its size while it was copied", device->name);
    return true;
}

/* Only the freeze shows how much is really left. If that has used up the limit already, a thaw would just
 * bring on another such freeze, unless the last pass alone would overrun the limit too. */
static bool would_overrun(const struct live *live, const struct attempt *attempt)
{
    const double limit = live->settings.max_pause_ms / 1000.0;
    const double elapsed = now_seconds() - attempt->began;
    const struct dirty_amount dirty = tracker_count_dirty(live->tracker);

    return forecast_pass_seconds(&live->forecast, dirty) > (elapsed < limit ? limit - elapsed : limit);
}

/* A few writes may follow a freeze, as when md marks its array clean. They are copied without a thaw, which
 * would only bring them on again. Without a tracker that takes a whole read, so it is done only for md. */
static bool has_only_stragglers(const struct live *live)
{
    if (live->tracker == NULL)
        return has_array_above(live->users);

    const struct dirty_amount stragglers = tracker_count_dirty(live->tracker);

    return stragglers.is_known && stragglers.leaf_bytes <= STRAGGLER_BYTES;
}

static bool copy_while_frozen(struct live *live, struct attempt *attempt, struct error *error)
{
    if (!hindrances_check_frozen(live, error) || !device_settle(live->source->device, error))
        return false;
    attempt->has_retreated = attempt->may_retreat && would_overrun(live, attempt);
    if (attempt->has_retreated)
        return true;
    for (int passes = 1; last_pass(live, &attempt->held_still, error); passes++) {
        if (attempt->held_still || passes == PASSES_A_PAUSE || passes_need_another(live->passes) ||
            !has_only_stragglers(live))
            return true;
    }
    return false;
}

static bool try_pause(struct live *live, struct attempt *attempt, struct error *error)
{
    struct task *task = live->task;

    if (!freezer_start_watchdogs(live->freezer, error))
        return false;
    task->muted = true;
    task->ignores_rate = true;

    /* One of the throttle's stops would be taken for another program's freeze, and then end. */
    throttle_suspend(live->throttle);
    attempt->began = now_seconds();

    bool ok = freezer_freeze(live->freezer, task, freeze_limit_ms(live), error);

    if (ok)
        ok = copy_while_frozen(live, attempt, error);

    const char *lapse = freezer_thaw(live->freezer, task);

    attempt->frozen_seconds = now_seconds() - attempt->began;
    freezer_release(live->freezer);
    task->muted = false;
    /* A workload that --on-pause has stopped is still waiting. */
    task->ignores_rate = live->settings.on_pause != NULL;
    if (!ok || !task_tick(task, error))
        return false;
    if (lapse != NULL)
        return fail(error, NSCLONE_FAILED, "the file systems of %s were thawed too early: %s",
                    live->source->device->name, lapse);
    return true;
}

static bool begin_pause(struct live *live, struct error *error)
{
    const bool has_hook = live->settings.on_pause != NULL;

    /* The hook may freeze or unmount the file systems, and the workload should stop at full speed. */
    if (has_hook)
        outrun_end_throttling(live);
    freezer_release(live->freezer);
    live->is_paused = true;
    live->pause_began = now_seconds();
    if (has_hook) {
        drop_claim(live);
        if (!run_hook(live, "--on-pause", live->settings.on_pause, NULL, error))
            return false;
        live->task->ignores_rate = true;
    }
    if (live->settings.is_final)
        return handover_claim(live, error);

    /* Nothing held the workload back during the hook, which need not have stopped it. */
    if (has_hook && live->result.was_throttled && !live->last_pass_compares)
        return catch_up_again(live, error);
    return true;
}

static double paused_ms(const struct live *live)
{
    return (now_seconds() - live->pause_began) * 1000;
}

static void record_pause(struct live *live, double frozen_seconds)
{
    struct live_result *result = &live->result;

    result->has_frozen_ms = true;
    result->frozen_ms = frozen_seconds * 1000;
    result->has_pause_ms = true;
    result->pause_ms = live->settings.on_pause != NULL ? paused_ms(live) : result->frozen_ms;
    if (live->settings.has_pause_limit && result->frozen_ms > live->settings.max_pause_ms)
        task_note(live->task, NSCLONE_NOTE_WARNING,
                  "the freeze lasted %.0f ms, which is more than --max-pause", result->frozen_ms);
}

/* A thaw gains nothing for a workload that a hook has stopped. And the passes foretell nothing about a last
 * pass that reads everything, or that is free of their --rate. */
static bool can_retreat(const struct live *live)
{
    return live->tracker != NULL && !live->last_pass_compares && live->freezable_count > 0 &&
           live->settings.on_pause == NULL && live->task->rate_bytes == 0;
}

static bool run_passes(struct live *live, struct error *error)
{
    double longest = 0;

    if (!catch_up(live, error) || !begin_pause(live, error))
        return false;
    for (int pauses = 0; pauses < PAUSES_MAX; pauses++) {
        if (!hindrances_look(live, error) || !hindrances_check_users(live, error))
            return false;

        struct attempt attempt = {.may_retreat = pauses < RETREATS_MAX && can_retreat(live)};

        if (!try_pause(live, &attempt, error))
            return false;
        longest = attempt.frozen_seconds > longest ? attempt.frozen_seconds : longest;
        if (attempt.held_still) {
            record_pause(live, longest);
            return true;
        }
        if (attempt.has_retreated)
            task_note(live->task, NSCLONE_NOTE_DETAIL, "too much was left, so the freeze ended after %.0f ms",
                      attempt.frozen_seconds * 1000);
        if (attempt.has_retreated && live->throttle != NULL && outrun_can_tighten(live) &&
            !outrun_tighten(live, error))
            return false;
        if (!catch_up_again(live, error))
            return false;
    }
    error_set(error, NSCLONE_FAILED,
              "%s was still written to during each of %d pauses; stop the writes with --on-pause CMD",
              live->source->device->name, PAUSES_MAX);
    return hindrances_blame(live, error);
}

bool live_run(struct live *live, struct error *error)
{
    const bool ok = run_passes(live, error);

    outrun_end_throttling(live);
    live->task->live = (struct task_live_progress){0};
    task_stage(live->task, NULL, 0);
    return ok;
}

/* Runs --on-resume, and returns the job's result after it. */
static bool resume(const struct live *live, bool ok, struct error *error)
{
    const char *undo_command = live->result.read_only.undo_command;
    struct error hook_error;

    if (run_hook(live, "--on-resume", live->settings.on_resume,
                 ok ? "NSCLONE_RESULT=ok" : "NSCLONE_RESULT=failed", &hook_error))
        return ok;
    if (ok)
        error_set(error, NSCLONE_FAILED, "the copy is complete, but %s", hook_error.message);
    else
        error_append(error, ". Besides, %s", hook_error.message);

    /* The source is not made writable again, since the hook may have put the target to use. */
    if (live->result.is_source_read_only && undo_command[0] != '\0')
        error_append(error, ". The source stays read-only; to undo that, run: %s", undo_command);
    return false;
}

bool live_close(struct live *live, bool ok, struct error *error)
{
    const struct live_settings *settings = &live->settings;
    const bool hands_over = live->is_paused && settings->is_final;
    struct live_result *result = &live->result;

    if (live->freezer == NULL)
        return ok;
    freezer_release(live->freezer);
    if (ok && hands_over)
        ok = handover_seal(live, error);
    if (!ok || !hands_over)
        drop_claim(live);

    /* A workload that was stopped has also waited for the flush, and for --verify. */
    if (live->is_paused && settings->on_pause != NULL && (hands_over || settings->on_resume != NULL)) {
        result->has_pause_ms = true;
        result->pause_ms = paused_ms(live);
    }
    if (live->is_paused && settings->on_resume != NULL) {
        result->has_resumed = true;
        result->resumed_after_ms = settings->on_pause != NULL ? result->pause_ms : paused_ms(live);
        ok = resume(live, ok, error);
    }
    drop_claim(live);
    tracker_free(TAKE(live->tracker));
    scratch_release(live->avoided_scratch);
    free(TAKE(live->freezer));
    free(TAKE(live->users));
    return ok;
}
