/* The settings and the state that all the eBPF programs use. */
#pragma once

#include "watch_kernel.h"

SECTION(".rodata") const volatile struct watch_settings settings = {.size_bytes = 0};
SECTION(".bss") struct watch_state state;

INLINE void count_unknown_write(void)
{
    __sync_fetch_and_add(&state.unknown_writes, 1);
}

INLINE void count_completed(u64 bytes)
{
    __sync_fetch_and_add(&state.completed_bytes[processor_number() % WATCH_COUNTERS].count, bytes);
}

static long has_number(u32 index, const u32 *number)
{
    return index >= state.layout.disk_count || state.layout.disks[index % WATCH_DISKS_MAX].number == *number;
}

/* The index of a disk in the layout, or -1. */
GLOBAL int find_disk(u32 number)
{
    if (state.layout.disks[0].number == number)
        return 0;

    const u32 index = search(WATCH_DISKS_MAX, has_number, &number);

    return index < state.layout.disk_count ? (int)index : -1;
}

INLINE enum watch_disk_kind kind_of(int disk)
{
    return state.layout.disks[(u32)disk % WATCH_DISKS_MAX].kind;
}
