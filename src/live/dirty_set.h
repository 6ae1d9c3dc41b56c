/* The tracker's side of the set of dirty pages, which the eBPF programs fill. watch.h has its layout. The
 * functions are for one thread at a time, and the programs may run meanwhile. */
#pragma once

#include "map/map.h"

#include <stdatomic.h>

struct dirty_set {
    uint64_t size_bytes; /* of the source */
    uint32_t slot_shift; /* as in `struct watch_settings` */
    uint32_t unit_shift;
    size_t word_count;
    _Atomic uint64_t *words; /* the caller points this at so many words that the programs share */

    /* What the last dirty_set_take took, and how far `taken_map` has come. */
    struct map taken_map;
    uint64_t *taken_leaves; /* slots; a heap with the lowest leaf on top, once `is_heap` */
    size_t taken_leaf_count;
    bool is_heap;
    uint64_t *taken_units; /* a bitmap */
    bool has_taken_units;
    struct range next_units;
};

struct dirty_count {
    uint64_t page_bytes;
    uint64_t leaf_bytes;
};

/* Chooses the sizes for a source. False if memory ran out; the set must be closed even then. */
bool dirty_set_open(struct dirty_set *set, uint64_t size_bytes);
void dirty_set_close(struct dirty_set *set);

/* Marks the coarse units that a range of the source touches. */
void dirty_set_add_units(struct dirty_set *set, struct range range);

struct dirty_count dirty_set_count(const struct dirty_set *set);

/* Empties the set. Gives what it held as ranges of whole pages, in a map that is valid until the next call.
 * The map cannot fail, and is not to be closed. */
struct map *dirty_set_take(struct dirty_set *set);
