#include "base/early_sync.h"

#include "base/units.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

/* The steps between syncs grow with the job, so that even 100 TiB take only about 200 syncs. */
#define STEP_BYTES_MIN (16 * MIB)
#define STEP_FRACTION 16

static bool run_sync(void *context, struct error *error)
{
    const struct early_sync *sync = context;

    if (fsync(sync->fd) != 0 && errno != EINTR)
        return fail(error, NSCLONE_FAILED, "%s: sync failed: %m", sync->name);
    return true;
}

/* Behind the page cache, a slow disk never looks busy, and a sync of its backlog would delay a cancellation.
 */
static bool is_direct(int fd)
{
    const int flags = fcntl(fd, F_GETFL);

    return flags >= 0 && (flags & O_DIRECT) != 0;
}

bool early_sync_offer(struct early_sync *sync, struct task *task, uint64_t written_bytes, struct error *error)
{
    const uint64_t step = max_u64(STEP_BYTES_MIN, written_bytes / STEP_FRACTION);

    if (written_bytes - sync->started_at_bytes < step || background_is_busy(&sync->thread))
        return true;
    if (!background_wait(&sync->thread, task, error))
        return false;
    sync->started_at_bytes = written_bytes;
    if (is_direct(sync->fd))
        background_start(&sync->thread, run_sync, sync);
    return true;
}

bool early_sync_finish(struct early_sync *sync, struct task *task, struct error *error)
{
    return background_wait(&sync->thread, task, error);
}

void early_sync_close(struct early_sync *sync)
{
    background_cancel(&sync->thread);
}
