/* Collects the free ranges of one volume after another, and puts them into the order of the device. Each
 * piece of a volume gives one ascending "run" of ranges. Pieces do not overlap, so only the runs need
 * sorting. */
#pragma once

#include "base/extent_list.h"

/* Starts zeroed, except for `unit_bytes`. */
struct free_list {
    uint64_t unit_bytes; /* ranges are shrunk to multiples of this */
    struct extent_list extents;
    struct free_run {
        struct range piece;
        uint64_t first_extent;
        uint64_t extent_count;
    } * runs;
    size_t run_count;
    size_t kept_run_count;

    /* The volume that is being listed. */
    const struct range *pieces; /* those that are left */
    size_t piece_count;
    uint64_t piece_offset; /* where the first of them starts in the volume */
    struct range pending;  /* the latest range, which the next may continue */
    uint64_t free_bytes;
};

/* Forgets the last volume's ranges, unless they were kept. */
void free_list_begin(struct free_list *list, const struct range *pieces, size_t piece_count);
/* In bytes from the volume's start. Disorder is a doubt. What lies past the volume's end is cut off, so that
 * no fault of a map can cost a neighbour its data. */
bool free_list_add(struct free_list *list, struct range range, struct error *error) MUST_CHECK;
/* Ends a volume that has proved sound. *free_bytes is how much of it will be skipped. */
bool free_list_keep(struct free_list *list, uint64_t *free_bytes, struct error *error) MUST_CHECK;

/* After the last volume: adds all that was kept to `sorted`, as holes. */
bool free_list_sort(struct free_list *list, struct extent_list *sorted, struct error *error) MUST_CHECK;
void free_list_close(struct free_list *list);
