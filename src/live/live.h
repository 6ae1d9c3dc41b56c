/* A copy of a source that is in use: passes until little is left, then a pause for the last pass.
 * docs/live.md lists the steps. */
#pragma once

#include "live/state.h"

/* Starts to track writes to the passes' source, or makes sure that comparing digests can do instead. */
bool live_open(struct live *live, struct passes *passes, struct live_settings settings,
               struct error *error) MUST_CHECK;

/* Makes all passes. Afterwards no throttle runs, but the workload of --on-pause is still stopped. */
bool live_run(struct live *live, struct error *error) MUST_CHECK;

/* Call this once the sink is durable, or the job has failed with `error`. It hands the source over (--final)
 * and runs --on-resume. Returns `ok`, unless one of those fails. Does nothing without live_open. */
bool live_close(struct live *live, bool ok, struct error *error) MUST_CHECK;
