#include "live/outrun.h"

#include "live/hindrances.h"

#define FIRST_RUN_SHARE 0.5
#define LEAST_RUN_SHARE 0.0005
#define TIGHTENING 3.0
#define ADVICE_MARGIN 1.5 /* another run will not measure quite the same */

static bool is_freeze_too_slow(const struct live *live)
{
    return live->idle_freeze_seconds * 1000 >= live->settings.max_pause_ms;
}

/* Why a throttle cannot slow the workload, or NULL. */
static const char *throttle_obstacle(const struct live *live)
{
    if (live->tracker == NULL)
        return "its writes are not tracked";
    if (live->freezable_count == 0)
        return "no file system on it can be frozen";
    if (is_freeze_too_slow(live))
        return "a freeze alone takes longer than --max-pause";
    return NULL;
}

void outrun_foresee(struct live *live)
{
    const char *obstacle = throttle_obstacle(live);

    if (live->settings.may_throttle && obstacle != NULL)
        task_note(live->task, NSCLONE_NOTE_WARNING, "--throttle cannot slow the writes to %s, since %s",
                  live->source->device->name, obstacle);
    else if (live->settings.has_pause_limit && is_freeze_too_slow(live))
        task_note(live->task, NSCLONE_NOTE_WARNING,
                  "freezing %s takes about %.0f ms, which is more than --max-pause",
                  live->source->device->name, live->idle_freeze_seconds * 1000);
}

bool outrun_can_tighten(const struct live *live)
{
    if (!live->settings.may_throttle || throttle_obstacle(live) != NULL)
        return false;
    return live->throttle == NULL || live->run_share / TIGHTENING >= LEAST_RUN_SHARE;
}

static struct text describe_race(const struct live *live)
{
    const struct task_live_progress *progress = &live->task->live;
    struct text freeze = {""};

    if (live->freeze_seconds * 1000 > live->settings.max_pause_ms / 2.0)
        freeze = text_printf(", and a freeze takes about %.0f ms", live->freeze_seconds * 1000);
    return text_printf("changes at %s/s and is copied at %s/s%s", text_size(progress->change_rate_bytes).s,
                       text_size(progress->copy_rate_bytes).s, freeze.s);
}

static bool begin_throttling(struct live *live, struct error *error)
{
    const struct throttle_settings settings = {live->settings.max_pause_ms, live->run_share};

    live->throttle_began = now_seconds();
    live->throttle = throttle_open(live->task, live->users, settings, error);
    if (live->throttle == NULL)
        return false;
    live->result.was_throttled = true;
    return throttle_run(live->throttle, live->pass_began, error);
}

bool outrun_tighten(struct live *live, struct error *error)
{
    if (live->throttle != NULL) {
        live->run_share /= TIGHTENING;
        throttle_set_share(live->throttle, live->run_share);
        task_note(live->task, NSCLONE_NOTE_DETAIL, "writes may now run for %.1f%% of the time",
                  100 * live->run_share);
        return true;
    }
    if (!live->result.was_throttled) {
        live->run_share = FIRST_RUN_SHARE;
        task_note(live->task, NSCLONE_NOTE_INFO,
                  "%s %s; throttling its writes until the rest fits a pause of %u ms",
                  live->source->device->name, describe_race(live).s, live->settings.max_pause_ms);
    }
    return begin_throttling(live, error);
}

bool outrun_keep_throttling(struct live *live, struct error *error)
{
    if (live->throttle == NULL)
        return true;
    if (throttle_matches(live->throttle, live->freezer))
        return throttle_run(live->throttle, live->pass_began, error);
    outrun_end_throttling(live);
    if (throttle_obstacle(live) != NULL)
        return true;
    return begin_throttling(live, error);
}

void outrun_end_throttling(struct live *live)
{
    struct live_result *result = &live->result;

    if (live->throttle == NULL)
        return;
    throttle_suspend(live->throttle);

    const double longest_ms = throttle_timing(live->throttle).longest_stop_seconds * 1000;

    throttle_close(TAKE(live->throttle));
    result->throttled_ms += (now_seconds() - live->throttle_began) * 1000;
    if (longest_ms > result->longest_stop_ms)
        result->longest_stop_ms = longest_ms;
}

/* Rounds up to two significant digits. */
static uint32_t advised_limit_ms(double needed_seconds)
{
    const uint64_t needed_ms = (uint64_t)(needed_seconds * ADVICE_MARGIN * 1000) + 1;
    uint64_t unit = 1;

    while (needed_ms / unit >= 100)
        unit *= 10;
    return (uint32_t)min_u64(align_up(needed_ms, unit), INT32_MAX);
}

bool outrun_fail(struct live *live, double needed_seconds, struct error *error)
{
    const char *obstacle = throttle_obstacle(live);

    live->result.needed_pause_ms = advised_limit_ms(needed_seconds);
    error_set(error, NSCLONE_FAILED,
              "%s %s, so after %u passes the rest does not fit a pause of %u ms; allow a longer one with "
              "--max-pause %ums",
              live->source->device->name, describe_race(live).s, live->passes->result.count,
              live->settings.max_pause_ms, live->result.needed_pause_ms);
    if (obstacle != NULL)
        error_append(error, ", or slow the workload down; --throttle cannot do that, since %s", obstacle);
    else if (live->settings.may_throttle)
        error_append(error, ", or slow the workload down; --throttle could not slow it enough");
    else
        error_append(error, ", or slow the workload down with --throttle");
    return hindrances_blame(live, error);
}
