/* A thin pool's metadata snapshot: a view of its mappings that holds still. A pool allows only one, and keeps
 * it even over a reboot. So a watchdog takes it, and releases it if this process dies. */
#pragma once

#include "base/task.h"
#include "base/watchdog.h"
#include "device/pool.h"

struct snapshot_limits {
    double wait_seconds; /* for another holder */
    double hold_seconds; /* after which the watchdog releases it, even if this process is stopped */
};

/* Starts zeroed. */
struct metadata_snapshot {
    struct task *task;
    dev_t pool; /* 0 until `control` is open */
    int control;
    struct snapshot_limits limits;
    uint64_t block; /* of the metadata device, where the snapshot's superblock lies; 0 if we hold none */
    struct watchdog watchdog;
};

/* A failure that only this pool causes is a doubt. Release the snapshot on the same thread, and even if this
 * fails. */
bool metadata_snapshot_take(struct metadata_snapshot *snapshot, struct task *task, dev_t pool,
                            struct snapshot_limits limits, struct error *error) MUST_CHECK;

/* A doubt if the watchdog or somebody else has released it. What was read from it is then void. */
bool metadata_snapshot_check_held(const struct metadata_snapshot *snapshot, struct error *error) MUST_CHECK;

void metadata_snapshot_release(struct metadata_snapshot *snapshot);
