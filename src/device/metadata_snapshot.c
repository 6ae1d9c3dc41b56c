#include "device/metadata_snapshot.h"

#include "device/mapper.h"
#include "device/stack.h"

#include <string.h>

#define RETRY_SECONDS 0.05

/* A snapshot at another block is somebody else's. */
static void release_if_at(int control, dev_t pool, uint64_t block)
{
    if (block != 0 && pool_metadata_snapshot(control, pool) == block)
        mapper_send(control, pool, "release_metadata_snap");
}

/* Answers with the snapshot's block, or with a negative errno. A pool's metadata has at most 2^22 blocks. */
static void hold(int control, const struct watchdog_parent *parent, const void *context)
{
    const dev_t pool = *(const dev_t *)context;
    const int errnum = mapper_send(control, pool, "reserve_metadata_snap");
    const uint64_t block = errnum == 0 ? pool_metadata_snapshot(control, pool) : 0;

    watchdog_answer(parent, errnum == 0 ? (int)block : -errnum);
    while (block != 0 && !watchdog_is_called(parent, TASK_TICK_MS))
        continue;
    release_if_at(control, pool, block);
}

/* Leaves `block` at 0 if another holder was quicker. */
static bool try_to_take(struct metadata_snapshot *snapshot, struct error *error)
{
    int answer = 0;

    if (!watchdog_start(&snapshot->watchdog, "pool-watchdog", snapshot->control, hold, &snapshot->pool,
                        error))
        return false;
    if (!watchdog_receive(&snapshot->watchdog, &answer))
        return doubt(error, "the watchdog of its pool's metadata snapshot was killed");
    if (answer > 0) {
        snapshot->block = (uint64_t)answer;
        return true;
    }
    watchdog_end(&snapshot->watchdog);
    if (answer != 0 && answer != -EBUSY)
        return doubt(error, "its pool gives no metadata snapshot (%s)", strerror(-answer));
    return true;
}

bool metadata_snapshot_take(struct metadata_snapshot *snapshot, struct task *task,
                            const struct thin_volume *thin, double patience_seconds, struct error *error)
{
    const double deadline = now_seconds() + patience_seconds;

    /* While a snapshot is held, the pool has to copy each block of its metadata before it changes it. */
    if (!pool_can_spare_metadata(thin))
        return doubt(error, "its pool is read-only, has failed, or is short of metadata space");
    snapshot->control = mapper_open();
    if (snapshot->control < 0)
        return doubt(error, "device-mapper cannot be asked (%m)");
    snapshot->pool = thin->pool;
    do {
        if (pool_metadata_snapshot(snapshot->control, thin->pool) == 0 && !try_to_take(snapshot, error))
            return false;
        if (snapshot->block != 0)
            return true;
        if (!task_sleep(task, RETRY_SECONDS, error))
            return false;
    } while (now_seconds() < deadline);
    return doubt(
        error,
        "another program holds its pool's metadata snapshot (if that program has ended, run: dmsetup "
        "message %s 0 release_metadata_snap)",
        text_quoted(block_name(thin->pool).s).s);
}

bool metadata_snapshot_is_held(const struct metadata_snapshot *snapshot)
{
    return pool_metadata_snapshot(snapshot->control, snapshot->pool) == snapshot->block;
}

void metadata_snapshot_release(struct metadata_snapshot *snapshot)
{
    if (snapshot->pool == 0)
        return;
    if (!watchdog_end(&snapshot->watchdog))
        release_if_at(snapshot->control, snapshot->pool, snapshot->block);
    close(snapshot->control);
    *snapshot = (struct metadata_snapshot){0};
}
