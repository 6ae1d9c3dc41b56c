/* The writes that have begun, and whose completion the eBPF programs have not seen. */
#pragma once

#include "watch_dirty.h"

/* By the address of the bio or the request. An empty range stands for a passthrough command, or among bios
 * for a write that bypasses the source through a lower volume or array. */
SECTION(".maps") struct {
    int (*type)[MAP_HASH];
    int (*max_entries)[1];
    u64 *key;
    struct watch_range *value;
} in_flight;

/* Takes bytes of the source's whole disk. */
GLOBAL int dirty_on_disk(u64 start, u64 end)
{
    if (end > settings.origin_bytes)
        dirty_bytes(start > settings.origin_bytes ? start - settings.origin_bytes : 0,
                    end - settings.origin_bytes);
    return 0;
}
