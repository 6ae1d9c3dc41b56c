/* The writes that have begun, and whose completion the eBPF programs have not seen. */
#pragma once

#include "watch_dirty.h"

/* By the address of the bio, or of a request that has no seat for the write. An empty range stands for a
 * passthrough command, or among bios for a write that bypasses the source through a lower volume or array. */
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

/* The seat of the request at this address, or NULL if another request has it. */
INLINE struct watch_seat *take_seat(u64 address)
{
    struct watch_seat *seat = &state.seats[watch_seat_index(address)];

    if (*(volatile u64 *)&seat->address == 0)
        __sync_val_compare_and_swap(&seat->address, 0, address);
    return *(volatile u64 *)&seat->address == address ? seat : 0;
}

/* Forgets the request's write. False unless that was in a seat. The exchange keeps the marks before it. */
INLINE int leave_seat(u64 address)
{
    struct watch_seat *seat = &state.seats[watch_seat_index(address)];

    return *(volatile u64 *)&seat->address == address && __sync_lock_test_and_set(&seat->write, 0) != 0;
}
