#include "live/throttle.h"

#include "base/background_thread.h"
#include "base/units.h"
#include "live/writeback.h"

#include <math.h>

#define USUAL_STOP_SECONDS 0.1 /* however long the limit, unless the gaps can get no shorter */
#define GAP_SECONDS_MIN 0.0002 /* a thaw lets each waiting write through, however short the gap */
#define GAP_SECONDS_FIRST 0.002
#define NAP_SECONDS 0.005

/* Shares of the limit. The time of a freeze varies, so a stop leaves room. */
#define STOP_SHARE 0.5
#define QUICK_FREEZE_SHARE 0.35
#define SLOW_FREEZE_SHARE 0.6
#define FILE_HOLD_SHARE 0.125

#define SHRINKING 0.75 /* another sync is worth while if the last took this share of the one before */
#define FADING 0.75    /* with each stop, so much remains of a slow freeze in the timing */

enum {
    OVERRUNS_MAX = 8, /* in a row */
};

struct throttle {
    struct task *task;
    uint32_t max_stop_ms;
    double limit_seconds;
    struct freezer freezer;
    struct writeback *writeback; /* may be NULL */

    pthread_t thread;
    bool is_running;
    atomic_bool is_ending;
    atomic_bool has_failed;
    struct error error;

    _Atomic double run_share;
    _Atomic double frozen_at; /* when the latest freeze took hold; 0 before the thread's first */
    _Atomic double freeze_seconds;
    _Atomic double cycle_seconds;
    _Atomic double longest_stop_seconds;

    /* For the thread alone. */
    double gap_limit_seconds; /* in a longer gap, the workload would cache more than a stop can write out */
    uint32_t overruns;
    bool has_warned;
};

static double shorter(double a, double b)
{
    return a < b ? a : b;
}

static double longer(double a, double b)
{
    return a > b ? a : b;
}

/* How long a stop lasts, unless the freeze takes longer. */
static double stop_seconds(const struct throttle *throttle)
{
    const double wanted = longer(USUAL_STOP_SECONDS, GAP_SECONDS_MIN / throttle->run_share);

    return shorter(wanted, throttle->limit_seconds * STOP_SHARE);
}

/* Returns early if the stops are to end. */
static void wait_until(const struct throttle *throttle, double deadline)
{
    double left = deadline - now_seconds();

    while (left > 0 && !throttle->is_ending) {
        usleep((useconds_t)(shorter(left, NAP_SECONDS) * 1e6));
        left = deadline - now_seconds();
    }
}

/* The first stop has to write out whatever is cached, so as much as possible is written before it. */
static void shrink_caches(struct throttle *throttle)
{
    double previous = INFINITY;

    while (!writeback_has_settled(throttle->writeback) && !throttle->is_ending)
        wait_until(throttle, now_seconds() + NAP_SECONDS);
    while (!throttle->is_ending) {
        const double seconds = freezer_sync(&throttle->freezer);

        if (seconds < throttle->limit_seconds * FILE_HOLD_SHARE || seconds > previous * SHRINKING)
            return;
        previous = seconds;
    }
}

static bool judge_stop(struct throttle *throttle, double seconds, struct error *error)
{
    throttle->longest_stop_seconds = longer(throttle->longest_stop_seconds, seconds);
    throttle->overruns = seconds > throttle->limit_seconds ? throttle->overruns + 1 : 0;
    if (throttle->overruns == OVERRUNS_MAX)
        return fail(error, NSCLONE_FAILED,
                    "--throttle cannot keep --max-pause %ums, since a freeze alone takes about %.0f ms; "
                    "raise the limit",
                    throttle->max_stop_ms, throttle->freeze_seconds * 1000);
    if (throttle->overruns > 0 && !throttle->has_warned) {
        throttle->has_warned = true;
        task_note(throttle->task, NSCLONE_NOTE_WARNING,
                  "--throttle stopped writes for %.0f ms, which is more than --max-pause; a freeze cannot "
                  "be cut short while the kernel writes out what the workload has cached",
                  seconds * 1000);
    }
    return true;
}

static void adapt_gap_limit(struct throttle *throttle, double freeze_seconds, double gap_seconds)
{
    if (freeze_seconds > throttle->limit_seconds * SLOW_FREEZE_SHARE)
        throttle->gap_limit_seconds = gap_seconds / 2;
    else if (freeze_seconds < throttle->limit_seconds * QUICK_FREEZE_SHARE)
        throttle->gap_limit_seconds = longer(gap_seconds * 1.5, GAP_SECONDS_FIRST);
}

/* One stop, and the gap after it. *gap_seconds is the gap before it, and is updated. */
static bool run_cycle(struct throttle *throttle, double *gap_seconds, struct error *error)
{
    const double began = now_seconds();
    const bool ok = freezer_freeze(&throttle->freezer, throttle->task, throttle->max_stop_ms, error);
    const double frozen_at = now_seconds();

    throttle->freeze_seconds = longer(frozen_at - began, throttle->freeze_seconds);
    if (ok) {
        throttle->frozen_at = frozen_at;
        wait_until(throttle, began + stop_seconds(throttle));
    }

    const double thaw_began = now_seconds();

    /* An early thaw does no harm here, since the copy does not rely on a stop. */
    freezer_thaw(&throttle->freezer, throttle->task);

    const double thawed = now_seconds();
    const double freeze_seconds = (frozen_at - began) + (thawed - thaw_began);
    const double share = throttle->run_share;

    throttle->freeze_seconds = longer(freeze_seconds, throttle->freeze_seconds * FADING);
    if (!ok || !judge_stop(throttle, thawed - began, error))
        return false;
    adapt_gap_limit(throttle, freeze_seconds, *gap_seconds);
    *gap_seconds = shorter((thawed - began) * share / (1 - share), throttle->gap_limit_seconds);
    *gap_seconds = longer(*gap_seconds, GAP_SECONDS_MIN);
    throttle->cycle_seconds = thawed - began + *gap_seconds;
    wait_until(throttle, thawed + *gap_seconds);
    return true;
}

static void *run_cycles(void *argument)
{
    struct throttle *throttle = argument;
    double gap_seconds = GAP_SECONDS_FIRST;

    throttle->gap_limit_seconds = GAP_SECONDS_FIRST;
    shrink_caches(throttle);
    freezer_raise_priority();
    while (!throttle->is_ending && !throttle->has_failed)
        throttle->has_failed = !run_cycle(throttle, &gap_seconds, &throttle->error);
    if (throttle->has_failed)
        writeback_stop(TAKE(throttle->writeback));
    return NULL;
}

DEFINE_CLEANUP(throttle_close, struct throttle)

struct throttle *throttle_open(struct task *task, const struct users *users,
                               struct throttle_settings settings, struct error *error)
{
    CLEANUP(throttle_closep) struct throttle *throttle = allocate(1, sizeof *throttle, error);

    if (throttle == NULL)
        return NULL;
    throttle->task = task;
    throttle->max_stop_ms = settings.max_stop_ms;
    throttle->limit_seconds = settings.max_stop_ms / 1000.0;
    throttle->run_share = settings.run_share;
    throttle->cycle_seconds = stop_seconds(throttle);
    freezer_open(&throttle->freezer, users);
    freezer_drop_unfreezable(&throttle->freezer);
    if (!freezer_start_watchdogs(&throttle->freezer, error))
        return NULL;
    throttle->writeback = writeback_start(
        &throttle->freezer, shorter(throttle->limit_seconds * FILE_HOLD_SHARE, USUAL_STOP_SECONDS));
    if (throttle->writeback == NULL)
        task_note(task, NSCLONE_NOTE_WARNING,
                  "busy files cannot be found without fanotify, so a buffered writer may be stopped for "
                  "longer than --max-pause");
    return TAKE(throttle);
}

bool throttle_run(struct throttle *throttle, double since, struct error *error)
{
    if (!throttle->is_running && !throttle->has_failed) {
        throttle->is_ending = false;
        throttle->frozen_at = 0;
        throttle->is_running = thread_start(&throttle->thread, run_cycles, throttle) == 0;
        if (!throttle->is_running)
            return fail(error, NSCLONE_FAILED, "cannot start a thread for --throttle");
    }
    while (throttle->frozen_at <= since && !throttle->has_failed) {
        if (!task_sleep(throttle->task, NAP_SECONDS, error))
            return false;
    }
    if (!throttle->has_failed)
        return true;
    *error = throttle->error;
    return false;
}

void throttle_suspend(struct throttle *throttle)
{
    if (throttle == NULL || !throttle->is_running)
        return;
    throttle->is_ending = true;
    pthread_join(throttle->thread, NULL);
    throttle->is_running = false;
}

void throttle_set_share(struct throttle *throttle, double run_share)
{
    throttle->run_share = run_share;
}

struct throttle_timing throttle_timing(const struct throttle *throttle)
{
    return (struct throttle_timing){.freeze_seconds = throttle->freeze_seconds,
                                    .cycle_seconds = throttle->cycle_seconds,
                                    .longest_stop_seconds = throttle->longest_stop_seconds};
}

bool throttle_matches(const struct throttle *throttle, const struct freezer *freezer)
{
    size_t count = 0;

    for (size_t i = 0; i < freezer->count; i++) {
        if (freezer_failure(&freezer->mounts[i]) != NULL)
            continue;
        if (count == throttle->freezer.count ||
            throttle->freezer.mounts[count].device != freezer->mounts[i].device)
            return false;
        count++;
    }
    return count == throttle->freezer.count;
}

void throttle_close(struct throttle *throttle)
{
    if (throttle == NULL)
        return;
    throttle_suspend(throttle);
    writeback_stop(throttle->writeback);
    freezer_release(&throttle->freezer);
    free(throttle);
}
