#include "live/catch_up.h"

#include "device/changes.h"
#include "live/hindrances.h"
#include "live/outrun.h"
#include "live/pause_limit.h"

#include <math.h>

/* Another pass is worth while if the last one cut the remaining time to this share of the best so far. */
#define SHRINKING 0.75

/* A throttled workload is waiting to run freely again, so its passes must shrink faster. And since it can be
 * slowed further, its pause need not come close to the limit. */
#define THROTTLED_SHRINKING 0.5
#define THROTTLED_PAUSE_SHARE 0.75

/* A first pass that read only the tracked changes does not show how long reading everything takes. */
#define SLOW_READ_BYTES_A_SECOND 100e6

enum {
    CATCH_UP_PASSES_MAX = PASSES_MAX / 2,
    THROTTLED_PASSES_MAX = PASSES_MAX - 10,
    FRUITLESS_PASSES_MAX = 5,
    FRUITLESS_PASSES_TO_THROTTLE = 3,
    BLIND_PASSES_MAX = 2,     /* in a row, after each of which the tracker had lost writes */
    SMALL_PAUSE_DIVISOR = 16, /* a pause so far below --max-pause is not worth shortening */
};

/* How the passes have gone. Its times leave out the part of a freeze that no pass can shorten. */
struct trend {
    double best_seconds;
    double worst_seconds; /* since the best */
    uint32_t fruitless;   /* passes since the best */
    uint32_t blind;
};

enum next_step {
    STEP_PASS,
    STEP_TIGHTEN, /* the throttle, and then make a pass */
    STEP_PAUSE,
    STEP_PAUSE_OVER_LIMIT,
    STEP_COMPARE,
    STEP_FAIL,
};

static bool turn_to_comparing(struct live *live, const char *why_untracked, struct error *error)
{
    if (!hindrances_allow_comparing(live, why_untracked, error))
        return false;
    outrun_foresee(live);
    return check_pause_limit(live, error);
}

bool catch_up_prepare(struct live *live, struct error *error)
{
    struct text reason;

    live->tracker = tracker_start(live->source->device, live->settings.tracker, &reason);
    live->result.tracker = live->tracker != NULL ? "ebpf" : "compare";
    if (!hindrances_foresee(live, error))
        return false;
    if (live->tracker == NULL)
        return turn_to_comparing(live, reason.s, error);
    outrun_foresee(live);
    return true;
}

static bool await_sink(struct live *live, struct error *error)
{
    struct sink *sink = live->passes->sink;
    const double began = now_seconds();

    if (sink->wait != NULL && !sink->wait(sink, error))
        return false;

    const double waited = now_seconds() - began;

    if (live->round_trip_seconds == 0 || waited < live->round_trip_seconds)
        live->round_trip_seconds = waited;
    return true;
}

/* Otherwise the pause would have to wait for the sink. */
static bool await_idle_sink(struct live *live, struct error *error)
{
    struct sink *sink = live->passes->sink;

    return sink->wait_until_idle == NULL || sink->wait_until_idle(sink, error);
}

static void announce_pass(struct live *live, struct dirty_amount dirty)
{
    struct task_live_progress *progress = &live->task->live;

    progress->pass = live->passes->result.count + 1;
    progress->changed_bytes = dirty.page_bytes;
    progress->read_bytes = dirty.leaf_bytes;
    live->task->progress.done_bytes = 0;
}

/* Zeros and unchanged data are read but not sent, so they would make changes look cheap. A pass that sent
 * next to nothing would make them look endless instead, so each leaf counts as at least one page. */
static struct dirty_amount first_pass_amount(const struct passes_result *result)
{
    return (struct dirty_amount){.page_bytes =
                                     max_u64(result->data_bytes, result->first_pass_bytes / LEAF_PAGES),
                                 .leaf_bytes = result->first_pass_bytes};
}

/* `dirty` is what the tracker has counted. If that is not known, the pass reads everything. */
static bool pass_and_wait(struct live *live, struct dirty_amount dirty, struct error *error)
{
    const bool is_first = live->passes->result.count == 0;
    struct map *changes = NULL;

    live->pass_began = now_seconds();
    if (!is_first && live->tracker != NULL)
        changes = tracker_take_dirty(live->tracker);
    announce_pass(live, changes != NULL ? dirty : (struct dirty_amount){0});
    if (!passes_run(live->passes, changes, error))
        return false;

    struct timed_pass pass = {.amount = dirty, .write_seconds = now_seconds() - live->pass_began};

    if (!await_sink(live, error))
        return false;

    const double seconds = now_seconds() - live->pass_began;

    pass.total_seconds = seconds - live->round_trip_seconds;
    if (is_first)
        pass.amount = first_pass_amount(&live->passes->result);
    if (is_first || (changes != NULL && dirty.is_known)) {
        const uint64_t copied_bytes = is_first ? pass.amount.leaf_bytes : pass.amount.page_bytes;

        forecast_add_pass(&live->forecast, pass);
        live->task->live.copy_rate_bytes = (uint64_t)((double)copied_bytes / seconds);
    }
    return true;
}

/* Neither the tracker nor the forecast knows of what these passes read, so they are never left to a freeze.
 */
static bool read_what_was_voided(struct live *live, struct error *error)
{
    while (passes_need_another(live->passes)) {
        if (!pass_and_wait(live, (struct dirty_amount){0}, error))
            return false;
    }
    return true;
}

/* What the file systems have cached becomes visible to the tracker, and leaves a freeze less to do. A
 * throttle writes it out with each stop. */
static bool write_out_caches(struct live *live, double *sync_seconds, struct error *error)
{
    if (!hindrances_look(live, error) || !outrun_keep_throttling(live, error))
        return false;
    *sync_seconds = live->throttle == NULL ? freezer_sync(live->freezer) : 0;
    freezer_release(live->freezer);
    return device_settle(live->source->device, error);
}

/* The freeze has to write out what was cached during the sync, and is taken to need as long for that. */
static bool measure_backlog(struct live *live, struct backlog *backlog, struct error *error)
{
    const double began = now_seconds();
    double sync_seconds = 0;

    if (!write_out_caches(live, &sync_seconds, error))
        return false;
    backlog->dirty = tracker_count_dirty(live->tracker);
    backlog->age_seconds = now_seconds() - live->pass_began;
    backlog->lead_seconds = now_seconds() - began + live->forecast.grace_seconds;
    backlog->freeze_seconds = live->idle_freeze_seconds + sync_seconds;
    if (live->throttle != NULL) {
        const struct throttle_timing timing = throttle_timing(live->throttle);

        backlog->lead_seconds = timing.cycle_seconds;
        if (timing.freeze_seconds > backlog->freeze_seconds)
            backlog->freeze_seconds = timing.freeze_seconds;
    }
    return true;
}

static void publish_forecast(struct live *live, const struct backlog *backlog)
{
    struct task_live_progress *progress = &live->task->live;
    const double pause_ms =
        1000 * (backlog->freeze_seconds + forecast_last_pass_seconds(&live->forecast, backlog));

    announce_pass(live, backlog->dirty);
    live->freeze_seconds = backlog->freeze_seconds;
    live->result.expected_pause_ms = backlog->dirty.is_known ? pause_ms : 0;
    progress->expected_pause_ms =
        backlog->dirty.is_known ? (uint32_t)min_u64((uint64_t)pause_ms + 1, UINT32_MAX) : 0;
    progress->change_rate_bytes = (uint64_t)((double)backlog->dirty.page_bytes / backlog->age_seconds);
}

static bool abandon_tracker(struct live *live, const char *why, struct error *error)
{
    const struct text reason = text_printf("%s", why);

    outrun_end_throttling(live);
    tracker_free(TAKE(live->tracker));
    live->result.tracker = "compare";
    if (!hindrances_look(live, error))
        return false;
    return turn_to_comparing(live, reason.s, error);
}

static bool give_up_tracking(struct live *live, struct error *error)
{
    task_note(live->task, NSCLONE_NOTE_WARNING,
              "%s keeps getting writes that cannot be placed, so the pause will be as long as one read of it",
              live->source->device->name);
    live->last_pass_compares = true;
    outrun_end_throttling(live);
    return check_pause_limit(live, error);
}

static void update_trend(struct trend *trend, double seconds, double shrinking)
{
    if (seconds < shrinking * trend->best_seconds) {
        *trend = (struct trend){.best_seconds = seconds, .worst_seconds = seconds};
        return;
    }
    trend->blind = 0;
    trend->fruitless++;
    trend->worst_seconds = seconds > trend->worst_seconds ? seconds : trend->worst_seconds;
}

static bool is_out_of_passes(const struct live *live)
{
    return live->passes->result.count >=
           (live->result.was_throttled ? THROTTLED_PASSES_MAX : CATCH_UP_PASSES_MAX);
}

/* For a rest that does not fit the pause. */
static enum next_step step_when_behind(const struct live *live, const struct trend *trend,
                                       double last_pass_seconds)
{
    const uint32_t patience = live->result.was_throttled ? 1 : FRUITLESS_PASSES_TO_THROTTLE;

    if (outrun_can_tighten(live) && live->passes->result.count < THROTTLED_PASSES_MAX)
        return trend->fruitless >= patience || is_out_of_passes(live) ? STEP_TIGHTEN : STEP_PASS;
    if (trend->fruitless < FRUITLESS_PASSES_MAX && !is_out_of_passes(live))
        return STEP_PASS;

    /* A nightly backup must not fail because its disk is slow to freeze, unless the user has set a limit. */
    if (!live->settings.has_pause_limit && last_pass_seconds * 1000 <= live->settings.max_pause_ms)
        return STEP_PAUSE_OVER_LIMIT;
    return STEP_FAIL;
}

static enum next_step choose_step(const struct live *live, const struct backlog *backlog, struct trend *trend)
{
    if (!backlog->dirty.is_known)
        return trend->blind++ == BLIND_PASSES_MAX || is_out_of_passes(live) ? STEP_COMPARE : STEP_PASS;

    const bool is_throttled = live->throttle != NULL;
    const double last_pass_seconds = forecast_last_pass_seconds(&live->forecast, backlog);
    const double pause_seconds = backlog->freeze_seconds + last_pass_seconds;
    const double reducible_seconds = pause_seconds - live->idle_freeze_seconds;
    double allowed_seconds = live->settings.max_pause_ms / 1000.0;

    if (is_throttled && outrun_can_tighten(live) && !is_out_of_passes(live))
        allowed_seconds *= THROTTLED_PAUSE_SHARE;
    update_trend(trend, reducible_seconds, is_throttled ? THROTTLED_SHRINKING : SHRINKING);
    if (pause_seconds > allowed_seconds)
        return step_when_behind(live, trend, last_pass_seconds);

    /* The rate of the first pass, which was sequential, says little about scattered changes. */
    const bool is_small =
        reducible_seconds <= allowed_seconds / SMALL_PAUSE_DIVISOR && live->forecast.count > 1;
    const bool is_idle = backlog->dirty.page_bytes == 0;
    const bool has_stopped_workload = live->is_paused && live->settings.on_pause != NULL;

    if (is_small || is_idle || has_stopped_workload || trend->fruitless > 0 || is_out_of_passes(live))
        return STEP_PAUSE;
    return STEP_PASS;
}

static bool ends_catching_up(enum next_step step)
{
    return step == STEP_PAUSE || step == STEP_PAUSE_OVER_LIMIT || step == STEP_COMPARE;
}

/* Makes passes until the rest fits the pause. */
static bool converge(struct live *live, struct error *error)
{
    struct trend trend = {.best_seconds = INFINITY};
    struct backlog backlog;
    bool is_sink_idle = false;

    while (read_what_was_voided(live, error) && measure_backlog(live, &backlog, error)) {
        publish_forecast(live, &backlog);

        const enum next_step step = choose_step(live, &backlog, &trend);

        if (ends_catching_up(step) && !is_sink_idle) {
            const double began = now_seconds();

            if (!await_idle_sink(live, error))
                return false;
            is_sink_idle = true;

            /* After a long wait, the backlog is out of date. */
            if (step != STEP_COMPARE &&
                (now_seconds() - began) * 1000 * SMALL_PAUSE_DIVISOR > live->settings.max_pause_ms)
                continue;
        }
        switch (step) {
        case STEP_PAUSE:
            return true;
        case STEP_PAUSE_OVER_LIMIT:
            task_note(live->task, NSCLONE_NOTE_WARNING,
                      "%s is slow to freeze, so the pause will take about %.0f ms; to fail instead, give "
                      "--max-pause",
                      live->source->device->name, live->result.expected_pause_ms);
            return true;
        case STEP_COMPARE:
            if (tracker_obstacle(live->tracker) != NULL)
                return abandon_tracker(live, tracker_obstacle(live->tracker), error);
            return give_up_tracking(live, error);
        case STEP_FAIL:
            return outrun_fail(live, live->idle_freeze_seconds + trend.worst_seconds, error);
        case STEP_TIGHTEN:
            if (!outrun_tighten(live, error))
                return false;
            backlog.dirty = tracker_count_dirty(live->tracker);
            trend = (struct trend){.best_seconds =
                                       live->result.expected_pause_ms / 1000 - live->idle_freeze_seconds};
            break;
        case STEP_PASS:
            break;
        }
        if (!pass_and_wait(live, backlog.dirty, error))
            return false;
        is_sink_idle = false;
    }
    return false;
}

static bool first_pass(struct live *live, struct error *error)
{
    const struct passes_result *result = &live->passes->result;

    if (!pass_and_wait(live, (struct dirty_amount){0}, error))
        return false;
    live->first_pass_seconds = now_seconds() - live->pass_began;
    if (result->first_pass_was_tracked)
        live->first_pass_seconds += (double)result->size_bytes / SLOW_READ_BYTES_A_SECOND;
    if (live->tracker == NULL || result->first_pass_bytes == 0 || tracker_has_seen_requests(live->tracker))
        return true;
    return abandon_tracker(live, "the kernel does not trace its requests", error);
}

bool catch_up(struct live *live, struct error *error)
{
    double sync_seconds = 0;

    if (!first_pass(live, error))
        return false;
    if (live->tracker != NULL)
        return converge(live, error);

    /* The last pass will read everything in any case. A second pass leaves it less to send to a slow sink. */
    if (live->passes->sink->is_slow && !pass_and_wait(live, (struct dirty_amount){0}, error))
        return false;
    return await_idle_sink(live, error) && write_out_caches(live, &sync_seconds, error);
}

bool catch_up_again(struct live *live, struct error *error)
{
    if (!await_sink(live, error))
        return false;
    if (live->tracker == NULL)
        return true;
    return converge(live, error);
}
