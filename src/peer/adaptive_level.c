#include "peer/adaptive_level.h"

#include "base/units.h"

#include <math.h>
#include <stddef.h>

#define WINDOW_SECONDS 0.2
#define WINDOW_BATCHES_A_THREAD 2
#define MEMORY 0.7     /* the weight that the past keeps at the end of a window */
#define BUSY_SHARE 0.8 /* of the time; a stage that is less busy is not the limit */
#define GAIN_MIN 1.02  /* for which a level further from the default is worth it */

/* Buffers hide how slow a link is until it is full. So it is trusted only with a multiple of what it has
 * carried, and a speed that was measured is forgotten only slowly. */
#define LINK_TRUST 3.0
#define LINK_RECOVERY 1.03

/* Each level's time and size as multiples of the default's, for the files of a Linux system. Only the time
 * and size at the current level are measured. Levels above these save 1% for twice the time. */
static const struct rung {
    int32_t level;
    double time;
    double size;
} ladder[] = {
    {LEVEL_DEFAULT, 1, 1}, {2, 1.2, 0.94},           {3, 1.7, 0.9},         {6, 4.5, 0.84},
    {9, 7, 0.81},          {LEVEL_FAST, 0.67, 1.33}, {LEVEL_NONE, 0.05, 0},
};

static double larger(double a, double b)
{
    return a > b ? a : b;
}

static double smaller(double a, double b)
{
    return a < b ? a : b;
}

static const struct rung *rung_of(int32_t level)
{
    for (size_t i = 0; i < COUNT_OF(ladder); i++) {
        if (ladder[i].level == level)
            return &ladder[i];
    }
    return &ladder[0];
}

void adaptive_level_begin(struct adaptive_level *adaptive, uint32_t threads, double now)
{
    *adaptive = (struct adaptive_level){
        .threads = threads, .level = LEVEL_DEFAULT, .window_began_at = now, .link_speed = INFINITY};
}

static void add_costs(struct batch_costs *sum, struct batch_costs costs)
{
    sum->data_bytes += costs.data_bytes;
    sum->sent_bytes += costs.sent_bytes;
    sum->compress_seconds += costs.compress_seconds;
    sum->other_work_seconds += costs.other_work_seconds;
    sum->link_seconds += costs.link_seconds;
}

static void judge_link(struct adaptive_level *adaptive, double seconds)
{
    const struct batch_costs *window = &adaptive->window;
    const double carried = window->sent_bytes / seconds;
    const double while_waiting =
        window->link_seconds > 0 ? window->sent_bytes / window->link_seconds : INFINITY;

    adaptive->peak_speed = larger(adaptive->peak_speed, carried);

    const double trusted = smaller(LINK_RECOVERY * adaptive->link_speed, LINK_TRUST * adaptive->peak_speed);

    adaptive->link_speed = larger(carried, smaller(while_waiting, trusted));
}

/* How long the window's batches would have taken at a level, if only the CPUs and the link counted. */
static double predict_seconds(const struct adaptive_level *adaptive, const struct rung *rung)
{
    const struct batch_costs *window = &adaptive->window;
    const struct batch_costs *recent = &adaptive->at_default;
    const double scale = window->data_bytes / recent->data_bytes;
    const double work_seconds = window->other_work_seconds + scale * recent->compress_seconds * rung->time;
    const double bytes =
        rung->level == LEVEL_NONE ? window->data_bytes : scale * recent->sent_bytes * rung->size;

    return larger(work_seconds / adaptive->threads, bytes / adaptive->link_speed);
}

static int32_t best_level(const struct adaptive_level *adaptive, double seconds)
{
    const struct batch_costs *window = &adaptive->window;
    const double work_seconds = (window->compress_seconds + window->other_work_seconds) / adaptive->threads;
    const bool has_other_limit = larger(work_seconds, window->link_seconds) < BUSY_SHARE * seconds;
    /* No level makes the source or the target faster. */
    const double least_seconds = has_other_limit ? seconds : 0;
    double best_seconds = INFINITY;
    int32_t best = LEVEL_DEFAULT;

    for (const struct rung *rung = ladder; rung < ladder + COUNT_OF(ladder); rung++) {
        const double predicted = larger(predict_seconds(adaptive, rung), least_seconds);

        if (predicted * GAIN_MIN < best_seconds) {
            best_seconds = predicted;
            best = rung->level;
        }
    }
    return best;
}

static void end_window(struct adaptive_level *adaptive, double now)
{
    const double seconds = now - adaptive->window_began_at;
    struct batch_costs *recent = &adaptive->at_default;

    if (adaptive->window.data_bytes > 0 && recent->data_bytes > 0) {
        judge_link(adaptive, seconds);
        adaptive->level = best_level(adaptive, seconds);
    }
    if (adaptive->window.data_bytes > 0 && adaptive->level != LEVEL_NONE) {
        recent->data_bytes *= MEMORY;
        recent->sent_bytes *= MEMORY;
        recent->compress_seconds *= MEMORY;
    }
    adaptive->window = (struct batch_costs){0};
    adaptive->window_batches = 0;
    adaptive->window_began_at = now;
}

void adaptive_level_learn(struct adaptive_level *adaptive, int32_t level, struct batch_costs costs,
                          double now)
{
    const struct rung *rung = rung_of(level);

    add_costs(&adaptive->window, costs);
    adaptive->window_batches++;

    /* Data that was only stored says nothing of how it would compress. */
    if (level != LEVEL_NONE)
        add_costs(&adaptive->at_default,
                  (struct batch_costs){.data_bytes = costs.data_bytes,
                                       .sent_bytes = costs.sent_bytes / rung->size,
                                       .compress_seconds = costs.compress_seconds / rung->time});
    if (adaptive->window_batches >= WINDOW_BATCHES_A_THREAD * adaptive->threads &&
        now - adaptive->window_began_at >= WINDOW_SECONDS)
        end_window(adaptive, now);
}
