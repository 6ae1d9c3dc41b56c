/* What a sink holds already, as the leaf digests of a stream: of a parent image, or of a target. */
#pragma once

#include "digest/disk_digest.h"
#include "stream/stream.h"

/* Starts zeroed. For one thread at a time. */
struct baseline {
    struct leaf_iterator leaves;
    struct stream *stream;       /* NULL for a sink that holds nothing */
    struct leaf_iterator *saved; /* if not NULL, gives the leaves instead of a stream */
    struct leaf_walk walk;
    bool has_ended;
    struct disk_digest *digest_to_seed; /* if not NULL, gets every leaf as its base */
};

/* Takes over a stream with leaf digests, or NULL, and starts to read ahead. */
bool baseline_start(struct baseline *baseline, struct stream *stream, struct error *error) MUST_CHECK;

/* The same for leaves that were saved, which stay the caller's. */
void baseline_start_from(struct baseline *baseline, struct leaf_iterator *saved);

/* Reads the leaves that nobody has asked for, so that the stream's last checks are made, and closes it. */
bool baseline_finish(struct baseline *baseline, struct error *error) MUST_CHECK;

void baseline_close(struct baseline *baseline);
