/* What it means for a device of another size to match an image: it is what a restore leaves there, with --fit
 * or without. */
#pragma once

#include "partition/fit.h"

struct size_verdict {
    uint64_t compared_bytes; /* of the device, from its start; what passes the disk's end must be zeros */
    const struct overlay *overlay; /* which the device holds in place of the image's sectors; may be empty */
};

/* `fit` is that of the image. Fails with NSCLONE_DAMAGED if no restore could have given this device. */
bool judge_size(struct fit *fit, struct device *device, struct size_verdict *verdict,
                struct error *error) MUST_CHECK;

/* After a match: says what was not compared. */
void mention_uncompared(const struct fit *fit, const struct device *device, struct size_verdict verdict);
