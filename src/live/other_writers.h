/* Rules out, or notices, the writers that the eBPF programs cannot see: other hosts, a second node for the
 * same blocks, and programs that write to the file under a loop device. */
#pragma once

#include "live/layout.h"

struct other_writers;

/* What it takes to rule out other hosts. */
struct other_hosts {
    bool is_unshared;  /* the user's word that none writes */
    bool between_jobs; /* they must be ruled out for days, and while no job is running */
};

/* Gives NULL and sets `reason` if there may be such a writer. The source and the layout must outlive the
 * result, and the layout must not change. */
struct other_writers *other_writers_open(const struct device *source, const struct layout *layout,
                                         struct other_hosts hosts, struct text *reason);
/* Accepts NULL. */
void other_writers_close(struct other_writers *writers);
DEFINE_CLEANUP(other_writers_close, struct other_writers)

/* Whether one may have written since the opening, or since the last other_writers_renew. */
bool other_writers_may_have_written(struct other_writers *writers, volatile struct watch_state *state);

/* The same, and starts a new period. */
bool other_writers_renew(struct other_writers *writers, volatile struct watch_state *state);

/* The start of the period, for a later job with the same layout. */
struct writer_stamps {
    uint64_t backing[WATCH_DISKS_MAX];
    uint64_t sharing[WATCH_DISKS_MAX];
};

struct writer_stamps other_writers_stamps(const struct other_writers *writers);
void other_writers_restore(struct other_writers *writers, const struct writer_stamps *stamps);
