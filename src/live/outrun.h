/* What a live copy does when the workload outruns it: throttle the workload, or fail and say what would do.
 */
#pragma once

#include "live/state.h"

/* Warns of a --throttle that can have no effect, or a limit that no freeze can keep. Needs hindrances_look.
 */
void outrun_foresee(struct live *live);

/* Whether outrun_tighten would slow the workload down. */
bool outrun_can_tighten(const struct live *live);

/* Starts to throttle, or throttles harder. */
bool outrun_tighten(struct live *live, struct error *error) MUST_CHECK;

/* After hindrances_look, and while the source is not frozen: keeps a throttle running, on the file systems
 * that were found. It waits for a stop later than the start of the latest pass, since a pass within one stop
 * would see no writes at all. Does nothing without a throttle. */
bool outrun_keep_throttling(struct live *live, struct error *error) MUST_CHECK;

/* Lets the workload run at full speed, and completes the result. Does nothing without a throttle. */
void outrun_end_throttling(struct live *live);

/* Sets the error, which names a limit that allows a pause of `needed_seconds`. Gives false. */
bool outrun_fail(struct live *live, double needed_seconds, struct error *error);
