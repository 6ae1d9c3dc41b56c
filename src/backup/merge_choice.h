/* Which dropped backups to merge now. docs/retention.md gives the reasons. */
#pragma once

#include "backup/retention.h"

/* A kept backup, the *target*, takes in the dropped ancestors that lie directly below it. */
struct merge {
    size_t target;
    size_t dropped_count; /* 0 if there is nothing to merge */
    bool takes_base;      /* the full image is among them */
    uint64_t bytes;       /* about the most that the new image takes */
};

/* How many dropped backups a merge could take in, now or later. */
size_t count_waiting(const struct folder *folder, const struct decision *decisions);

/* Finds the merge that is due and takes the least room. With `is_eager`, every possible merge is due. Targets
 * that are marked `is_left_unmerged` are passed over. It may read a chain's tables. */
bool choose_merge(struct folder *folder, const struct decision *decisions, uint32_t top_tier, bool is_eager,
                  struct merge *merge, struct error *error) MUST_CHECK;
