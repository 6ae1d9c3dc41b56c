/* Stops writing before a thin pool is full, whoever else fills it, and however little was known beforehand.
 */
#pragma once

#include "device/device.h"

/* Starts zeroed. */
struct pool_guard {
    uint64_t allowance_bytes;  /* that may be written before the pool is asked again */
    uint64_t allowance_writes; /* likewise: under a snapshot, each may copy blocks of metadata */
    double asked_at;
};

/* Whether this write is within the allowance, from which it is then taken. Always so outside a pool. */
bool pool_guard_allows(struct pool_guard *guard, const struct device *device, struct range write);

/* Asks the pool for a new allowance, and fails if it cannot take this write. No write may be in flight. */
bool pool_guard_renew(struct pool_guard *guard, const struct device *device, struct range write,
                      struct error *error) MUST_CHECK;
