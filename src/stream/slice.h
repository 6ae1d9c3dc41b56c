/* A range of another stream, as a disk of its own. The range may start anywhere in a leaf, so its data is
 * copied into new batches, and is hashed again. */
#pragma once

#include "stream/stream.h"

/* Takes over `whole`, on failure too; it may be NULL after an error. It must come in one pass and without
 * metadata, and is read to its end. */
struct stream *slice_open(struct stream *whole, struct range range, struct error *error) MUST_CHECK;
