/* For a thin pool that does not zero new chunks. Writing part of an unmapped chunk there changes the rest of
 * it, from zeros to whatever the pool held. So such a chunk is first read, and written back whole. */
#pragma once

#include "engine/queue.h"

/* Starts zeroed. */
struct primer {
    uint64_t primed_end;
    uint8_t *chunk;
    uint64_t chunk_bytes;
};

/* To be called before a range is written. Ranges ascend. Does nothing on any other device. */
bool primer_prepare(struct primer *primer, struct queue *queue, const struct device *device,
                    struct range write, struct error *error) MUST_CHECK;
/* After the queue has been freed. */
void primer_close(struct primer *primer);
