#include "live/dirty_set.h"

#include "base/container_of.h"
#include "live/watch.h"

#include <stdlib.h>
#include <string.h>

_Static_assert(PAGE_BYTES == 1 << WATCH_PAGE_SHIFT && LEAF_BYTES == 1 << WATCH_LEAF_SHIFT,
               "the programs' units");

#define UNITS_MAX (UINT64_C(1) << 24) /* 2 MiB of bitmap, which has a bit for each leaf of a 1 TiB disk */

enum {
    SLOT_SHIFT_MIN = 9,
    SLOT_SHIFT_MAX = 19, /* 4 MiB of table */
    SCAN_WORDS = 8,      /* are tested for zero at once */
};

static size_t slot_count(const struct dirty_set *set)
{
    return (size_t)1 << set->slot_shift;
}

static size_t bitmap_word_count(const struct dirty_set *set)
{
    return set->word_count - slot_count(set);
}

static uint64_t load(const _Atomic uint64_t *word)
{
    return atomic_load_explicit(word, memory_order_relaxed);
}

/* The index of the first word from `index` on that is not zero, or `count`. */
static size_t skip_zeros(const _Atomic uint64_t *words, size_t index, size_t count)
{
    while (index < count && load(&words[index]) == 0) {
        for (index++; index % SCAN_WORDS == 0 && index < count; index += SCAN_WORDS) {
            uint64_t any = 0;

#pragma GCC unroll 8
            for (size_t i = 0; i < SCAN_WORDS; i++)
                any |= load(&words[index + i]);
            if (any != 0)
                break;
        }
    }
    return index;
}

/* The first run of taken units from `offset` on, which is on a unit. Empty, and past the end, if there is
 * none. */
static struct range find_units(const struct dirty_set *set, uint64_t offset)
{
    const uint64_t unit_count = 64 * (uint64_t)bitmap_word_count(set);
    const uint64_t *words = set->taken_units;
    uint64_t unit = offset >> set->unit_shift;

    while (unit < unit_count && (words[unit / 64] >> unit % 64 & 1) == 0)
        unit = words[unit / 64] == 0 ? align_down(unit, 64) + 64 : unit + 1;

    const uint64_t first = unit;

    while (unit < unit_count && (words[unit / 64] >> unit % 64 & 1) != 0)
        unit = words[unit / 64] == UINT64_MAX ? align_down(unit, 64) + 64 : unit + 1;
    return (struct range){first << set->unit_shift, unit << set->unit_shift};
}

/* The first run of pages in a slot. */
static struct range first_pages(uint64_t slot)
{
    const uint64_t leaf_start = (slot >> WATCH_LEAF_PAGES) * LEAF_BYTES;
    const uint32_t pages = slot & WATCH_PAGE_MASK;
    const uint32_t first = (uint32_t)__builtin_ctz(pages);
    const uint32_t count = (uint32_t)__builtin_ctz(~(pages >> first));

    return (struct range){leaf_start + first * PAGE_BYTES, leaf_start + (first + count) * PAGE_BYTES};
}

/* Orders slots by their first page. */
static uint64_t sort_key(uint64_t slot)
{
    return (slot & ~(uint64_t)WATCH_PAGE_MASK) | (slot & -slot);
}

static void sift_down(struct dirty_set *set, size_t index)
{
    uint64_t *heap = set->taken_leaves;
    const uint64_t slot = heap[index];

    for (size_t child = 2 * index + 1; child < set->taken_leaf_count; child = 2 * index + 1) {
        if (child + 1 < set->taken_leaf_count && sort_key(heap[child + 1]) < sort_key(heap[child]))
            child++;
        if (sort_key(slot) <= sort_key(heap[child]))
            break;
        heap[index] = heap[child];
        index = child;
    }
    heap[index] = slot;
}

/* A heap sorts in place, and spreads the work over the pass. */
static void make_heap(struct dirty_set *set)
{
    for (size_t i = set->taken_leaf_count / 2; i-- > 0;)
        sift_down(set, i);
    set->is_heap = true;
}

static void drop_first_pages(struct dirty_set *set)
{
    uint64_t *top = &set->taken_leaves[0];
    const uint64_t pages = *top & WATCH_PAGE_MASK;

    /* Adding the lowest bit carries through the run that it starts. */
    *top ^= pages & ~(pages + (pages & -pages));
    if ((*top & WATCH_PAGE_MASK) == 0)
        *top = set->taken_leaves[--set->taken_leaf_count];
    sift_down(set, 0);
}

/* Removes the run of pages or of units that starts first, unless there is none up to `latest_start`. */
static bool pop_run(struct dirty_set *set, uint64_t latest_start, struct range *run)
{
    const bool has_units = set->next_units.start < set->next_units.end;

    if (set->taken_leaf_count > 0) {
        *run = first_pages(set->taken_leaves[0]);
        if (run->start <= latest_start && (!has_units || run->start < set->next_units.start)) {
            drop_first_pages(set);
            return true;
        }
    }
    if (!has_units || set->next_units.start > latest_start)
        return false;
    *run = set->next_units;
    set->next_units = find_units(set, run->end);
    return true;
}

static bool next_taken(struct map *map, struct range *range, struct error *error)
{
    struct dirty_set *set = container_of(map, struct dirty_set, taken_map);
    struct range run;

    (void)error;
    if (!set->is_heap)
        make_heap(set);
    if (!pop_run(set, UINT64_MAX, range))
        *range = (struct range){set->size_bytes, set->size_bytes};
    while (pop_run(set, range->end, &run))
        range->end = max_u64(range->end, run.end);
    range->end = min_u64(range->end, set->size_bytes);
    return true;
}

bool dirty_set_open(struct dirty_set *set, uint64_t size_bytes)
{
    *set = (struct dirty_set){.size_bytes = size_bytes,
                              .slot_shift = SLOT_SHIFT_MIN,
                              .unit_shift = WATCH_LEAF_SHIFT,
                              .taken_map.next = next_taken};

    /* With two slots for each leaf, a small disk never fills the table. */
    while (set->slot_shift < SLOT_SHIFT_MAX && slot_count(set) < 2 * (size_bytes / LEAF_BYTES))
        set->slot_shift++;
    while (size_bytes >> set->unit_shift > UNITS_MAX)
        set->unit_shift++;
    set->word_count = slot_count(set) + align_up((size_bytes >> set->unit_shift) / 64 + 1, SCAN_WORDS);
    set->taken_leaves = calloc(slot_count(set), sizeof(uint64_t));
    set->taken_units = calloc(bitmap_word_count(set), sizeof(uint64_t));
    return set->taken_leaves != NULL && set->taken_units != NULL;
}

void dirty_set_close(struct dirty_set *set)
{
    free(set->taken_leaves);
    free(set->taken_units);
}

void dirty_set_add_units(struct dirty_set *set, struct range range)
{
    _Atomic uint64_t *bitmap = set->words + slot_count(set);
    const uint64_t end = min_u64(range.end, set->size_bytes);

    if (range.start >= end)
        return;
    for (uint64_t unit = range.start >> set->unit_shift; unit <= (end - 1) >> set->unit_shift; unit++)
        atomic_fetch_or(&bitmap[unit / 64], UINT64_C(1) << unit % 64);
}

static bool has_unit_at(const struct dirty_set *set, uint64_t offset)
{
    const uint64_t unit = offset >> set->unit_shift;

    return (load(&set->words[slot_count(set) + unit / 64]) >> unit % 64 & 1) != 0;
}

/* The last unit may reach past the source's last `grain`. */
static uint64_t overhang_bytes(const struct dirty_set *set, uint64_t grain)
{
    return align_up(set->size_bytes, UINT64_C(1) << set->unit_shift) - align_up(set->size_bytes, grain);
}

static struct dirty_count count_units(const struct dirty_set *set)
{
    const _Atomic uint64_t *bitmap = set->words + slot_count(set);
    const size_t words = bitmap_word_count(set);
    /* Looked at first, so that the unit is certain to be counted below. */
    const bool has_last_unit = has_unit_at(set, set->size_bytes - 1);
    uint64_t bytes = 0;

    for (size_t i = skip_zeros(bitmap, 0, words); i < words; i = skip_zeros(bitmap, i + 1, words))
        bytes += (uint64_t)__builtin_popcountll(load(&bitmap[i])) << set->unit_shift;
    if (!has_last_unit)
        return (struct dirty_count){bytes, bytes};
    return (struct dirty_count){bytes - overhang_bytes(set, PAGE_BYTES),
                                bytes - overhang_bytes(set, LEAF_BYTES)};
}

struct dirty_count dirty_set_count(const struct dirty_set *set)
{
    const size_t slots = slot_count(set);
    struct dirty_count count = count_units(set);
    const bool has_units = count.page_bytes != 0;

    for (size_t i = skip_zeros(set->words, 0, slots); i < slots; i = skip_zeros(set->words, i + 1, slots)) {
        const uint64_t slot = load(&set->words[i]);

        if (has_units && has_unit_at(set, (slot >> WATCH_LEAF_PAGES) * LEAF_BYTES))
            continue;
        count.page_bytes += (uint64_t)__builtin_popcount(slot & WATCH_PAGE_MASK) * PAGE_BYTES;
        count.leaf_bytes += LEAF_BYTES;
    }
    return count;
}

struct map *dirty_set_take(struct dirty_set *set)
{
    _Atomic uint64_t *bitmap = set->words + slot_count(set);
    const size_t slots = slot_count(set);
    const size_t words = bitmap_word_count(set);

    set->is_heap = false;
    set->taken_leaf_count = 0;
    for (size_t i = skip_zeros(set->words, 0, slots); i < slots; i = skip_zeros(set->words, i + 1, slots))
        set->taken_leaves[set->taken_leaf_count++] = atomic_exchange(&set->words[i], 0);

    if (set->has_taken_units)
        memset(set->taken_units, 0, words * sizeof(uint64_t));
    set->has_taken_units = false;
    for (size_t i = skip_zeros(bitmap, 0, words); i < words; i = skip_zeros(bitmap, i + 1, words)) {
        set->taken_units[i] = atomic_exchange(&bitmap[i], 0);
        set->has_taken_units = true;
    }
    set->next_units = set->has_taken_units ? find_units(set, 0) : (struct range){0};
    return &set->taken_map;
}
