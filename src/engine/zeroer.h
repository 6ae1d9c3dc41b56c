/* Makes ranges of a target read as zeros, or merely deallocates them, in the thinnest way that is safe. */
#pragma once

#include "engine/queue.h"

struct zeroer;

/* The ways of zeroing, thinnest first. If a device refuses one, the next that it allows is taken. */
enum zeroing {
    ZEROING_UNMAP,   /* a command that guarantees zeros, and deallocates */
    ZEROING_CONFIRM, /* discard where that is possible, look at what is left, and zero only that */
    ZEROING_COMMAND, /* a command that guarantees zeros, and may allocate */
    ZEROING_WRITE,
};

/* The first way that is tried on a device without zones. */
enum zeroing zeroing_of(const struct device *device);

/* Asks for the target's map, so call it before the first write. Free the queue before the zeroer. */
struct zeroer *zeroer_new(struct task *task, struct device *device, struct queue *queue,
                          struct error *error) MUST_CHECK;
void zeroer_free(struct zeroer *zeroer);

/* Ranges are whole blocks, ascend across both calls, and are written by nobody else. The work may be put off
 * until zeroer_finish. */
bool zeroer_zero(struct zeroer *zeroer, struct range range, struct error *error) MUST_CHECK;
bool zeroer_discard(struct zeroer *zeroer, struct range range, struct error *error) MUST_CHECK;
/* Comes after the last write has been submitted. */
bool zeroer_finish(struct zeroer *zeroer, struct error *error) MUST_CHECK;
