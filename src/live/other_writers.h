/* Rules out, or notices, the writers that the eBPF programs cannot see: other hosts, a second node for the
 * same blocks, and programs that write to the file under a loop device. */
#pragma once

#include "live/layout.h"

struct other_writers;

/* Gives NULL and sets `reason` if there may be such a writer. `is_unshared` is the user's word that no other
 * host writes. The source and the layout must outlive the result, and the layout must not change. */
struct other_writers *other_writers_open(const struct device *source, const struct layout *layout,
                                         bool is_unshared, struct text *reason);
/* Accepts NULL. */
void other_writers_close(struct other_writers *writers);
DEFINE_CLEANUP(other_writers_close, struct other_writers)

/* Whether one may have written since the opening, or since the last other_writers_renew. */
bool other_writers_may_have_written(struct other_writers *writers, volatile struct watch_state *state);

/* The same, and starts a new period. */
bool other_writers_renew(struct other_writers *writers, volatile struct watch_state *state);
