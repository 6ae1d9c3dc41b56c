/* Predicts the pause of a live copy from the passes so far. */
#pragma once

#include "image/format.h"
#include "live/tracker.h"

struct timed_pass {
    struct dirty_amount amount;
    double write_seconds; /* until the sink had taken it all, which is what a freeze waits for */
    double total_seconds; /* until it had arrived, less the shortest wait for the sink */
};

/* Starts zeroed. */
struct forecast {
    struct timed_pass passes[PASSES_MAX]; /* the oldest first */
    size_t count;
    double grace_seconds; /* one RCU grace period; 0 until it is measured */
};

/* What is known between two passes. */
struct backlog {
    struct dirty_amount dirty;
    double age_seconds;    /* in which `dirty` has built up */
    double lead_seconds;   /* for how long writes would go on adding to it before a freeze */
    double freeze_seconds; /* that the kernel would need to freeze */
};

void forecast_add_pass(struct forecast *forecast, struct timed_pass pass);

/* The next two need at least one pass. */

/* How long it takes to give this amount to the sink. */
double forecast_pass_seconds(const struct forecast *forecast, struct dirty_amount amount);

/* How long the last pass would take if the pause began now. The pause is that and the freeze. */
double forecast_last_pass_seconds(const struct forecast *forecast, const struct backlog *backlog);

/* How long it takes to freeze so many file systems that have nothing to write out. The first call that has
 * one measures that, which takes some milliseconds. */
double forecast_idle_freeze_seconds(struct forecast *forecast, size_t file_systems);
