/* A thin pool's metadata snapshot: a view of its mappings that holds still. A pool allows only one, and keeps
 * it even over a reboot. So a watchdog takes it, and releases it if this process dies. */
#pragma once

#include "base/task.h"
#include "base/watchdog.h"
#include "device/pool.h"

/* Starts zeroed. */
struct metadata_snapshot {
    dev_t pool; /* 0 until `control` is open */
    int control;
    uint64_t block; /* of the metadata device, where the snapshot's superblock lies; 0 if we hold none */
    struct watchdog watchdog;
};

/* Waits up to `patience_seconds` for another holder. A failure that only this pool causes is a doubt. Release
 * the snapshot on the same thread, and even if this fails. */
bool metadata_snapshot_take(struct metadata_snapshot *snapshot, struct task *task,
                            const struct thin_volume *thin, double patience_seconds,
                            struct error *error) MUST_CHECK;

/* False if somebody else has released it. */
bool metadata_snapshot_is_held(const struct metadata_snapshot *snapshot);

void metadata_snapshot_release(struct metadata_snapshot *snapshot);
