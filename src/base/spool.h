/* A list of extents of any length in bounded memory: written once, then read once. */
#pragma once

#include "base/disk.h"
#include "base/error.h"

#include <stdio.h>

struct span {
    uint64_t start;
    uint64_t end;
    uint64_t kind; /* enum extent_kind */
};

/* Starts zeroed. The oldest spans overflow into an unnamed file in $TMPDIR, or in memory if none can be made
 * there. */
struct spool {
    struct span newest[4096];
    size_t count;
    size_t read_count;
    FILE *overflow;
    bool reading;
};

/* Joins the span to the one before it if they touch and are of one kind. */
bool spool_add(struct spool *spool, struct span span, struct error *error) MUST_CHECK;
/* After the last span, gives an empty one. */
bool spool_next(struct spool *spool, struct span *span, struct error *error) MUST_CHECK;
void spool_close(struct spool *spool);

/* Closes and frees one from allocate. Accepts NULL. */
void spool_free(struct spool *spool);
