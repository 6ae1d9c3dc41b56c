#include "live/catch_up.h"

#include "device/changes.h"
#include "live/hindrances.h"
#include "live/pause_limit.h"

#include <math.h>

/* Another pass is worth while if the last one cut the remaining time to this share of the best so far. */
#define SHRINKING 0.75

enum {
    CATCH_UP_PASSES_MAX = PASSES_MAX / 2,
    FRUITLESS_PASSES_MAX = 5,
    BLIND_PASSES_MAX = 2,     /* in a row, after each of which the tracker had lost writes */
    SMALL_PAUSE_DIVISOR = 16, /* a pause so far below --max-pause is not worth shortening */
};

static bool turn_to_comparing(struct live *live, const char *why_untracked, struct error *error)
{
    if (!hindrances_allow_comparing(live, why_untracked, error))
        return false;
    return check_pause_limit(live, error);
}

bool catch_up_prepare(struct live *live, struct error *error)
{
    struct text reason;

    live->tracker = tracker_start(live->source->device, live->settings.tracker, &reason);
    live->result.tracker = live->tracker != NULL ? "ebpf" : "compare";
    if (!hindrances_foresee(live, error))
        return false;
    if (live->tracker != NULL)
        return true;
    return turn_to_comparing(live, reason.s, error);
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

static bool pass_and_wait(struct live *live, struct map *changes, struct error *error)
{
    if (!passes_run(live->passes, changes, error))
        return false;
    return await_sink(live, error);
}

/* What the file systems have cached becomes visible to the tracker, and leaves a freeze less to do. */
static bool write_out_caches(struct live *live, struct error *error)
{
    if (!hindrances_look(live, error))
        return false;
    freezer_sync(live->freezer);
    freezer_release(live->freezer);
    return device_settle(live->source->device, error);
}

static bool fail_as_outrun(const struct live *live, double written_rate, struct error *error)
{
    error_set(error, NSCLONE_FAILED,
              "%s changes at %s/s and is copied at %s/s, so after %u passes the rest does not fit a pause of "
              "%u ms; slow the workload down, or raise --max-pause",
              live->source->device->name, text_size((uint64_t)written_rate).s,
              text_size((uint64_t)live->rate).s, live->passes->result.count, live->settings.max_pause_ms);
    return hindrances_blame(live, error);
}

static bool give_up_tracking(struct live *live, struct error *error)
{
    task_note(live->task, NSCLONE_NOTE_WARNING,
              "%s keeps getting writes that cannot be placed, so the pause will be as long as one read of it",
              live->source->device->name);
    live->last_pass_compares = true;
    return check_pause_limit(live, error);
}

/* Makes passes until the rest fits the pause. `began` is when the latest pass began. */
static bool converge(struct live *live, double began, struct error *error)
{
    const double allowed = live->settings.max_pause_ms / 1000.0;
    double best = INFINITY;
    uint32_t fruitless = 0;
    uint32_t blind = 0;

    while (write_out_caches(live, error)) {
        const uint32_t passes = live->passes->result.count;
        const bool is_out_of_passes = passes >= CATCH_UP_PASSES_MAX;
        const struct dirty_amount dirty = tracker_count_dirty(live->tracker);
        const uint64_t pending = dirty.leaf_bytes;
        const double needed = (double)pending / live->rate;

        if (!dirty.is_known) {
            if (blind == BLIND_PASSES_MAX || is_out_of_passes)
                return give_up_tracking(live, error);
            blind++;
        } else {
            const bool is_shrinking = needed < SHRINKING * best;
            /* The rate of the first pass, which was sequential, says little about scattered changes. */
            const bool is_small = needed <= allowed / SMALL_PAUSE_DIVISOR && (passes > 1 || pending == 0);

            blind = 0;
            fruitless = is_shrinking ? 0 : fruitless + 1;
            best = is_shrinking ? needed : best;
            if (needed <= allowed && (is_small || !is_shrinking || is_out_of_passes))
                return true;
            if (fruitless == FRUITLESS_PASSES_MAX || is_out_of_passes)
                return fail_as_outrun(live, (double)pending / (now_seconds() - began), error);
        }

        began = now_seconds();
        if (!pass_and_wait(live, tracker_take_dirty(live->tracker), error))
            return false;

        /* A freeze does not wait for the sink's answer, so the link's latency is no part of the rate. */
        if (dirty.is_known)
            live->rate = (double)pending / (now_seconds() - began - live->round_trip_seconds);
    }
    return false;
}

bool catch_up(struct live *live, struct error *error)
{
    const struct passes_result *passes = &live->passes->result;
    const double began = now_seconds();

    if (!pass_and_wait(live, NULL, error))
        return false;
    live->first_pass_seconds = now_seconds() - began;
    live->rate = (double)max_u64(passes->read_bytes, LEAF_BYTES) / live->first_pass_seconds;

    if (live->tracker != NULL && passes->read_bytes > 0 && !tracker_has_seen_requests(live->tracker)) {
        tracker_free(TAKE(live->tracker));
        live->result.tracker = "compare";
        if (!hindrances_look(live, error) ||
            !turn_to_comparing(live, "the kernel does not trace its requests", error))
            return false;
    }
    if (live->tracker != NULL)
        return converge(live, began, error);

    /* The last pass will read everything in any case. A second pass leaves it less to send to a slow sink. */
    if (live->passes->sink->is_slow && !pass_and_wait(live, NULL, error))
        return false;
    return write_out_caches(live, error);
}

bool catch_up_again(struct live *live, double began, struct error *error)
{
    if (!await_sink(live, error))
        return false;
    if (live->tracker == NULL)
        return true;
    return converge(live, began, error);
}
