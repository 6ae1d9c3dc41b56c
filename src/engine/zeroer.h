/* Makes ranges of a target read as zeros, or merely deallocates them, allocating as little as is safe. */
#pragma once

#include "engine/queue.h"

struct zeroer;

/* The ways of zeroing, from the one that allocates least. If a device refuses one, the next is tried. */
enum zeroing {
    ZEROING_UNMAP,   /* a command that guarantees zeros, and deallocates */
    ZEROING_CONFIRM, /* discard if possible, check the result, and zero only what is not zeros */
    ZEROING_COMMAND, /* a command that guarantees zeros, and may allocate */
    ZEROING_WRITE,
};

/* The way that is tried first on a device without zones. */
enum zeroing preferred_zeroing(const struct device *device);

/* Asks for the target's map, so call it before the first write. A later pass is expected to zero little. Free
 * the queue before the zeroer. */
struct zeroer *zeroer_new(struct task *task, struct device *device, struct queue *queue, bool is_later_pass,
                          struct error *error) MUST_CHECK;
void zeroer_free(struct zeroer *zeroer);
DEFINE_CLEANUP(zeroer_free, struct zeroer)

/* Each range is whole blocks, lies after all ranges given to either function, and is written by nobody else.
 * The work may be put off until zeroer_finish. */
bool zeroer_zero(struct zeroer *zeroer, struct range range, struct error *error) MUST_CHECK;
bool zeroer_discard(struct zeroer *zeroer, struct range range, struct error *error) MUST_CHECK;
/* Call this after the last write has been submitted. */
bool zeroer_finish(struct zeroer *zeroer, struct error *error) MUST_CHECK;
