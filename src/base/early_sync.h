/* Syncs a file or block device in the background, while it is still being written. A virtual disk or a file
 * server may cache gigabytes of direct writes, and the final sync would wait for all of them with the CPUs
 * idle. */
#pragma once

#include "base/background_thread.h"

/* The caller sets the first two fields, and zeroes the rest. */
struct early_sync {
    int fd; /* or -1, to do nothing */
    const char *name;
    uint64_t started_at_bytes;
    struct background_thread thread;
};

/* Call this when the disk is waiting for more data, with the bytes written so far. It starts a sync if one is
 * due. A disk that is the bottleneck is thus left alone. Fails if an earlier sync has. */
bool early_sync_offer(struct early_sync *sync, struct task *task, uint64_t written_bytes,
                      struct error *error) MUST_CHECK;

/* Must succeed before the final sync counts, since Linux reports lost writes only to one sync. */
bool early_sync_finish(struct early_sync *sync, struct task *task, struct error *error) MUST_CHECK;

/* Before the descriptor is closed. */
void early_sync_close(struct early_sync *sync);
