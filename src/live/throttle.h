/* Slows a workload down by freezing its file systems again and again. Each freeze is a "stop", and the time
 * between two stops is a "gap". A thread of its own does this beside the passes, through watchdogs of its
 * own, so that no stop outlasts this process. That thread writes to no file, and so never waits for a thaw.
 *
 * All functions are for the task's owner. */
#pragma once

#include "live/freezer.h"

struct throttle;

struct throttle_settings {
    uint32_t max_stop_ms;
    double run_share; /* of the time, in which the workload may write; above 0 and below 1 */
};

struct throttle_timing {
    double freeze_seconds; /* that the kernel has lately needed to freeze and thaw */
    double cycle_seconds;  /* of the latest stop and its gap */
    double longest_stop_seconds;
};

/* Opens the users' file systems, which cannot be unmounted until throttle_close. Nothing is stopped yet. */
struct throttle *throttle_open(struct task *task, const struct users *users,
                               struct throttle_settings settings, struct error *error) MUST_CHECK;

/* Begins the stops, unless they are under way, and waits until one has taken hold after the time `since`.
 * Fails if the stops have ended by themselves, as they do when they keep overrunning their limit. */
bool throttle_run(struct throttle *throttle, double since, struct error *error) MUST_CHECK;

/* Ends the stops just after a thaw, when a freeze has the least to do. The caches are still kept small.
 * Accepts NULL. */
void throttle_suspend(struct throttle *throttle);

void throttle_set_share(struct throttle *throttle, double run_share);
struct throttle_timing throttle_timing(const struct throttle *throttle);

/* Whether the throttle has the same file systems as this freezer. */
bool throttle_matches(const struct throttle *throttle, const struct freezer *freezer);

/* The workload is then at full speed. Accepts NULL. */
void throttle_close(struct throttle *throttle);
