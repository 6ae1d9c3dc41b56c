#include "engine/pool_guard.h"

#define ALLOWANCE_SECONDS 1.0

/* Each write is taken to need new chunks, since nothing shows which are mapped and not shared. */
static uint64_t cost_of(const struct device *device, struct range write)
{
    const struct range chunks = thin_volume_chunks(&device->thin, write);

    return chunks.end - chunks.start;
}

bool pool_guard_allows(struct pool_guard *guard, const struct device *device, struct range write)
{
    if (device->thin.pool == 0)
        return true;
    if (cost_of(device, write) > guard->allowance_bytes ||
        now_seconds() - guard->asked_at > ALLOWANCE_SECONDS)
        return false;
    guard->allowance_bytes -= cost_of(device, write);
    return true;
}

bool pool_guard_renew(struct pool_guard *guard, const struct device *device, struct range write,
                      struct error *error)
{
    const uint64_t needed_bytes = cost_of(device, write) + POOL_RESERVE_BYTES;
    uint64_t free_bytes = 0;

    if (!pool_free_bytes(&device->thin, &free_bytes))
        return fail(error, NSCLONE_FAILED,
                    "the thin pool of %s takes no more writes; see the kernel log (dmesg)", device->name);
    if (free_bytes < needed_bytes)
        return fail(error, NSCLONE_FAILED,
                    "the thin pool of %s is nearly full, so writing stopped before its other volumes would "
                    "fail; extend the pool (lvextend), or free some of it",
                    device->name);

    /* The other half is for what other volumes write meanwhile. */
    guard->allowance_bytes = (free_bytes - needed_bytes) / 2;
    guard->asked_at = now_seconds();
    return true;
}
