/* Writes only what differs from a target that is on this host, for restore --delta. */
#pragma once

#include "target/state.h"

/* As the sink's `write`, for a target that was opened with `delta`. Takes over the stream. Unless the
 * contents come in passes, it sets the `digest` that target_finish has to arrive at. */
bool write_differences(struct target *target, struct stream *stream, uint8_t digest[DIGEST_BYTES],
                       struct error *error) MUST_CHECK;
