/* The eBPF side of the dirty set, whose layout is in watch.h. dirty_set.c is the other side. */
#pragma once

#include "watch_state.h"

enum {
    LINE_SLOTS = 8,               /* in a cache line */
    PROBES_MAX = 8 * LINE_SLOTS,  /* after which the table counts as full */
    LEAVES_OF_A_WRITE_MAX = 1024, /* that go into the table. Only units above 32 MiB leave more */
};

/* libbpf reads a map's parameters from the lengths of these arrays. */
SECTION(".maps") struct {
    int (*type)[MAP_ARRAY];
    int (*map_flags)[MAP_MMAPABLE];
    int (*max_entries)[1];
    u32 *key;
    u64 *value;
} dirty_words;

/* Of pages or of units. */
struct span {
    u64 first;
    u64 last;
};

INLINE u64 *word_at(u64 index)
{
    const u32 key = (u32)index;

    return map_lookup(&dirty_words, &key);
}

/* The bits that a span has in one of the groups of `width` bits that it touches. */
INLINE u64 bits_in_group(const struct span *span, u64 group, u64 width)
{
    const u64 all = ~0ULL >> (64 - width);
    u64 bits = all;

    if (group == span->first / width)
        bits &= all << span->first % width;
    if (group == span->last / width)
        bits &= all >> (width - 1 - span->last % width);
    return bits;
}

static long dirty_bitmap_word(u32 step, const struct span *units)
{
    const u64 index = units->first / 64 + step;
    const u64 bits = bits_in_group(units, index, 64);
    u64 *word = word_at((1ULL << settings.slot_shift) + index);

    /* Bits that are set need no update: the write is complete, so whoever clears them will read its data. */
    if (word == 0)
        count_unknown_write();
    else if ((*(volatile u64 *)word & bits) != bits)
        __sync_fetch_and_or(word, bits);
    return 0;
}

/* Marks every unit that the bytes touch. */
GLOBAL int dirty_units(u64 start, u64 end)
{
    struct span units = {start >> settings.unit_shift, (end - 1) >> settings.unit_shift};

    if (loop((u32)(units.last / 64 - units.first / 64 + 1), dirty_bitmap_word, &units, 0) < 0)
        count_unknown_write();
    return 0;
}

/* Each probe goes through one cache line, and then jumps by a stride that depends on the leaf. */
INLINE u64 slot_index(u64 leaf, u32 probe)
{
    const u64 hash = leaf * WATCH_GOLDEN_RATIO;
    const u64 home = hash >> (64 - settings.slot_shift);
    const u64 stride = (hash >> 16 | 1) * LINE_SLOTS;

    return ((home + probe / LINE_SLOTS * stride) ^ probe % LINE_SLOTS) & ((1ULL << settings.slot_shift) - 1);
}

/* Gives 1 once a slot holds the entry, and at the end of the probes. */
static long try_slot(u32 probe, const u64 *entry)
{
    const u64 leaf = *entry >> WATCH_LEAF_PAGES;
    u64 *slot = word_at(slot_index(leaf, probe));

    if (probe >= PROBES_MAX)
        return 1;
    if (slot == 0)
        return 0;

    /* A second attempt usually wins against another processor, and saves the leaf a second slot. */
    for (int attempt = 0; attempt < 2; attempt++) {
        const u64 found = *(volatile u64 *)slot;

        if (found != 0 && found >> WATCH_LEAF_PAGES != leaf)
            return 0;
        if ((found | *entry) == found || __sync_val_compare_and_swap(slot, found, found | *entry) == found)
            return 1;
    }
    return 0;
}

static long dirty_next_leaf(u32 step, const struct span *pages)
{
    const u64 leaf = pages->first / WATCH_LEAF_PAGES + step;
    u64 entry = leaf << WATCH_LEAF_PAGES | bits_in_group(pages, leaf, WATCH_LEAF_PAGES);

    if (search(PROBES_MAX, try_slot, &entry) >= PROBES_MAX)
        dirty_units(leaf << WATCH_LEAF_SHIFT, (leaf + 1) << WATCH_LEAF_SHIFT);
    return 0;
}

GLOBAL int dirty_pages(u64 start, u64 end)
{
    struct span pages = {start >> WATCH_PAGE_SHIFT, (end - 1) >> WATCH_PAGE_SHIFT};
    const u64 leaves = pages.last / WATCH_LEAF_PAGES - pages.first / WATCH_LEAF_PAGES + 1;

    if (start >= end)
        return 0;
    if (leaves > LEAVES_OF_A_WRITE_MAX || loop((u32)leaves, dirty_next_leaf, &pages, 0) < 0)
        dirty_units(start, end);
    return 0;
}

/* Marks bytes of the source, after they have been written. Whole units go into the bitmap, which is exact for
 * them and takes 64 at a time. */
INLINE void dirty_bytes(u64 start, u64 end)
{
    const u64 unit_mask = (1ULL << settings.unit_shift) - 1;
    const u64 whole_start = (start + unit_mask) & ~unit_mask;

    if (end > settings.size_bytes)
        end = settings.size_bytes;

    const u64 whole_end = end & ~unit_mask;

    if (whole_start >= whole_end) {
        dirty_pages(start, end);
        return;
    }
    dirty_pages(start, whole_start);
    dirty_units(whole_start, whole_end);
    dirty_pages(whole_end, end);
}

/* The short way for the usual write, which lies within one leaf whose slot is the first that it tries. False
 * if that has not marked it. */
INLINE int dirty_quickly(u64 start, u64 end)
{
    const struct span pages = {start >> WATCH_PAGE_SHIFT, (end - 1) >> WATCH_PAGE_SHIFT};
    const u64 leaf = start >> WATCH_LEAF_SHIFT;
    const u64 entry = leaf << WATCH_LEAF_PAGES | bits_in_group(&pages, leaf, WATCH_LEAF_PAGES);

    return end <= settings.size_bytes && end - start - 1 < (1U << WATCH_LEAF_SHIFT) - 1 &&
           (end - 1) >> WATCH_LEAF_SHIFT == leaf && try_slot(0, &entry);
}
