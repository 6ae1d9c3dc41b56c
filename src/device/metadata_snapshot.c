#include "device/metadata_snapshot.h"

#include "device/mapper.h"
#include "device/stack.h"

#include <string.h>

#define RETRY_SECONDS 0.05
#define RELEASE "release_metadata_snap"

/* A snapshot at another block is somebody else's. */
static void release_if_at(int control, dev_t pool, uint64_t block)
{
    if (block != 0 && pool_state_of(control, pool).snapshot_block == block)
        mapper_send(control, pool, RELEASE);
}

/* While a snapshot is held, the pool has to copy each block of its metadata before it changes it. If that
 * used up its metadata space, all its volumes would turn read-only. */
static void await_end_of_use(const struct metadata_snapshot *snapshot, const struct watchdog_parent *parent,
                             uint64_t spare_blocks_at_first)
{
    const double deadline = now_seconds() + snapshot->limits.hold_seconds;

    while (!watchdog_is_called(parent, TASK_TICK_MS) && now_seconds() < deadline &&
           pool_state_of(snapshot->control, snapshot->pool).spare_metadata_blocks > spare_blocks_at_first / 2)
        continue;
}

/* Answers with the snapshot's block, or with a negative errno. A pool's metadata has at most 2^22 blocks.
 * Answers a second time before it releases the snapshot. */
static void hold(int control, const struct watchdog_parent *parent, const void *context)
{
    const struct metadata_snapshot *snapshot = context;
    const int errnum = mapper_send(control, snapshot->pool, "reserve_metadata_snap");

    if (errnum != 0) {
        watchdog_answer(parent, -errnum);
        return;
    }

    const struct pool_state state = pool_state_of(control, snapshot->pool);

    if (!state.takes_messages) {
        mapper_send(control, snapshot->pool, RELEASE);
        watchdog_answer(parent, -EIO);
        return;
    }
    watchdog_answer(parent, (int)state.snapshot_block);
    await_end_of_use(snapshot, parent, state.spare_metadata_blocks);
    watchdog_answer(parent, 0);
    release_if_at(control, snapshot->pool, state.snapshot_block);
}

/* Leaves `block` at 0 if another holder was quicker. */
static bool try_to_take(struct metadata_snapshot *snapshot, struct error *error)
{
    int answer = 0;

    if (!watchdog_start(&snapshot->watchdog, "pool-watchdog", snapshot->control, hold, snapshot, error))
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

static struct text release_command(dev_t pool)
{
    return text_printf("dmsetup message %.400s 0 " RELEASE, text_quoted(block_name(pool).s).s);
}

bool metadata_snapshot_take(struct metadata_snapshot *snapshot, struct task *task, dev_t pool,
                            struct snapshot_limits limits, struct error *error)
{
    const double deadline = now_seconds() + limits.wait_seconds;
    const int control = mapper_open();
    struct pool_state state;

    if (control < 0)
        return doubt(error, "device-mapper cannot be asked (%m)");
    *snapshot = (struct metadata_snapshot){.task = task, .pool = pool, .control = control, .limits = limits};
    do {
        state = pool_state_of(control, pool);
        if (!state.takes_messages || state.spare_metadata_blocks == 0)
            return doubt(error, "its pool is read-only, has failed, or is short of metadata space");

        /* LVM may have suspended the metadata device too, and then the message would block the whole pool. */
        if (!state.is_suspended && state.snapshot_block == 0 && !try_to_take(snapshot, error))
            return false;
        if (snapshot->block != 0)
            return true;
        if (!task_sleep(task, RETRY_SECONDS, error))
            return false;
    } while (now_seconds() < deadline);
    if (state.is_suspended)
        return doubt(error, "its pool is suspended");
    return doubt(error,
                 "another program holds its pool's metadata snapshot (if that program has ended, run: %s)",
                 release_command(pool).s);
}

/* The watchdog is asked last, because the next holder's snapshot may lie at the same block. */
bool metadata_snapshot_check_held(const struct metadata_snapshot *snapshot, struct error *error)
{
    const bool is_there = pool_state_of(snapshot->control, snapshot->pool).snapshot_block == snapshot->block;

    if (watchdog_has_answered(&snapshot->watchdog))
        return doubt(error, "listing it took too long, or too much of its pool's metadata space");
    return is_there || doubt(error, "another program has released its pool's metadata snapshot");
}

void metadata_snapshot_release(struct metadata_snapshot *snapshot)
{
    if (snapshot->pool == 0)
        return;
    if (!watchdog_end(&snapshot->watchdog))
        release_if_at(snapshot->control, snapshot->pool, snapshot->block);

    const struct pool_state state = pool_state_of(snapshot->control, snapshot->pool);

    if (snapshot->block != 0 && state.snapshot_block == snapshot->block && !state.takes_messages)
        task_alert(
            snapshot->task,
            "the thin pool has turned read-only and keeps its metadata snapshot; after its repair, run: %s",
            release_command(snapshot->pool).s);
    close(snapshot->control);
    *snapshot = (struct metadata_snapshot){0};
}
