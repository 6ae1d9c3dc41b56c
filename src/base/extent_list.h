/* A list of extents of any length in bounded memory: written once, then read. */
#pragma once

#include "base/disk.h"
#include "base/error.h"

#include <stdio.h>

struct listed_extent {
    uint64_t start;
    uint64_t end;
    uint64_t kind; /* enum extent_kind */
};

/* Starts zeroed. The oldest extents overflow into an unnamed temporary file, or into memory if no such file
 * can be made. */
struct extent_list {
    struct listed_extent newest[4096];
    size_t count;
    size_t read_count;
    FILE *overflow;
    uint64_t overflow_count;
    bool reading;
    bool has_read_overflow;
};

/* Joins the extent to the one before it if they touch and are of one kind. */
bool extent_list_add(struct extent_list *list, struct listed_extent extent, struct error *error) MUST_CHECK;
/* Gives the extents in the order in which they were added, and after the last an empty one. */
bool extent_list_next(struct extent_list *list, struct listed_extent *extent, struct error *error) MUST_CHECK;
/* The next extent_list_next gives the first extent again. */
void extent_list_rewind(struct extent_list *list);
uint64_t extent_list_length(const struct extent_list *list);
/* The next extent_list_next gives the extent with this index. */
bool extent_list_seek(struct extent_list *list, uint64_t index, struct error *error) MUST_CHECK;
void extent_list_close(struct extent_list *list);

/* Closes and frees a list that came from allocate. Accepts NULL. */
void extent_list_free(struct extent_list *list);
DEFINE_CLEANUP(extent_list_free, struct extent_list)
