/* The passes of a live copy that run while the workload does. */
#pragma once

#include "live/state.h"

/* Starts the tracker, or turns to comparing digests. Needs hindrances_look. */
bool catch_up_prepare(struct live *live, struct error *error) MUST_CHECK;

/* Makes the first pass, and then more until the rest fits the pause. A throttle may still be running
 * afterwards. */
bool catch_up(struct live *live, struct error *error) MUST_CHECK;

/* The same after a pause that did not lead to a copy of one moment. */
bool catch_up_again(struct live *live, struct error *error) MUST_CHECK;
