#include "live/live.h"

#include "base/process.h"
#include "base/scratch.h"
#include "device/changes.h"
#include "live/catch_up.h"
#include "live/handover.h"
#include "live/hindrances.h"

#include <fcntl.h>

#define FREEZE_LIMIT_SECONDS 30.0
#define STRAGGLER_BYTES (4 * MIB) /* so little is copied without thawing first */

enum {
    PAUSES_MAX = 6,
    PASSES_A_PAUSE = 3,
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

    /* The command's output goes to standard error, since standard output may carry the image. */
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

/* *held_still says that nothing was written during the pass, which makes the copy that of one moment. */
static bool last_pass(struct live *live, bool *held_still, struct error *error)
{
    const struct device *device = live->source->device;
    struct tracker *tracker = live->tracker;

    /* The tracker lost writes. Thaw and retry, rather than read everything while frozen. */
    if (tracker != NULL && !live->last_pass_compares && !tracker_count_dirty(tracker).is_known)
        return true;

    live->last_stamp = device_data_stamp(device);
    if (!passes_run(live->passes, tracker != NULL ? tracker_take_dirty(tracker) : NULL, error) ||
        !device_settle(device, error))
        return false;
    *held_still = source_has_held_still(live);
    if (!device_has_kept_its_size(device))
        return fail(error, NSCLONE_FAILED, "%s changed its size while it was copied", device->name);
    return true;
}

/* A few writes may follow a freeze, as when md marks its array clean. They are copied without a thaw, which
 * would only bring them on again. */
static bool copy_while_frozen(struct live *live, bool *held_still, struct error *error)
{
    if (!hindrances_check_frozen(live, error) || !device_settle(live->source->device, error))
        return false;
    for (int passes = 1; last_pass(live, held_still, error); passes++) {
        if (*held_still || passes == PASSES_A_PAUSE || live->tracker == NULL)
            return true;

        const struct dirty_amount stragglers = tracker_count_dirty(live->tracker);

        if (!stragglers.is_known || stragglers.leaf_bytes > STRAGGLER_BYTES)
            return true;
    }
    return false;
}

static bool try_pause(struct live *live, bool *held_still, struct error *error)
{
    struct task *task = live->task;

    task->muted = true;
    task->ignores_rate = true;

    bool ok = freezer_freeze(live->freezer, task, freeze_limit_ms(live), error);

    if (ok)
        ok = copy_while_frozen(live, held_still, error);

    const char *lapse = freezer_thaw(live->freezer, task);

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
    freezer_release(live->freezer);
    live->is_paused = true;
    live->pause_began = now_seconds();
    if (live->settings.on_pause != NULL) {
        drop_claim(live);
        if (!run_hook(live, "--on-pause", live->settings.on_pause, NULL, error))
            return false;
    }
    if (!live->settings.is_final)
        return true;
    return handover_claim(live, error);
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
                  "the last pass took %.0f ms, which is more than --max-pause", result->frozen_ms);
}

bool live_run(struct live *live, struct error *error)
{
    double longest = 0;

    if (!catch_up(live, error) || !begin_pause(live, error))
        return false;
    for (int pauses = 0; pauses < PAUSES_MAX; pauses++) {
        bool held_still = false;

        if (!hindrances_look(live, error) || !hindrances_check_users(live, error) ||
            !freezer_start_watchdogs(live->freezer, error))
            return false;

        const double began = now_seconds();

        if (!try_pause(live, &held_still, error))
            return false;

        const double frozen = now_seconds() - began;

        longest = frozen > longest ? frozen : longest;
        if (held_still) {
            record_pause(live, longest);
            return true;
        }
        if (!catch_up_again(live, began, error))
            return false;
    }
    error_set(error, NSCLONE_FAILED,
              "%s was still written to during each of %d pauses; stop the writes with --on-pause CMD",
              live->source->device->name, PAUSES_MAX);
    return hindrances_blame(live, error);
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
