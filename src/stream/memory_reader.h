/* Opens a few ranges in memory as a later pass over a disk: one batch, which leaves all else unchanged. */
#pragma once

#include "stream/stream.h"

/* All of it stays the caller's, until the stream is closed. */
struct memory_ranges {
    const struct disk *disk;    /* for its block size; any metadata is blank */
    const struct range *ranges; /* ascending; the pass ends with the last */
    size_t count;
    const uint8_t *data; /* of the ranges, end to end; they must fit a batch */
};

/* The leaves have no digests. */
struct stream *memory_reader_open(struct task *task, struct memory_ranges contents,
                                  struct error *error) MUST_CHECK;
