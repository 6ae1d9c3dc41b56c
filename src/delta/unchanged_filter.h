/* The filter behind incrementals, --delta and the later passes of a live copy. It turns what the sink has
 * already into unchanged extents, and drops that data. Digests show which leaves have changed, and
 * fingerprints show which of their pages. */
#pragma once

#include "digest/leaf_digests.h"
#include "image/fingerprint.h"
#include "stream/stream.h"

/* The stream must have leaf digests. `baseline` tells what the sink has, and is read on the stream's threads.
 * `key` is the sink's: the baseline's fingerprints were made with it, and the remaining leaves get theirs.
 * With NULL, only whole leaves are dropped.
 *
 * Of an image, the leaves are compared before they are expanded, and those that are dropped are not expanded.
 * Only the stream's first pass is filtered, since the baseline is out of date after that. */
bool filter_drop_unchanged(struct stream *stream, struct leaf_iterator *baseline,
                           const struct fingerprint_key *key, struct error *error) MUST_CHECK;
