/* The leaves of which a pass wrote only some pages. They are read back, so that the target's digest is that
 * of what the target holds, and not of what the source expects it to hold. */
#pragma once

#include "base/extent_list.h"
#include "device/device.h"
#include "digest/disk_digest.h"

/* Starts zeroed. Both lists are NULL while no leaf waits. */
struct patched_leaves {
    struct extent_list *leaves;
    struct extent_list
        *contents; /* the parts of those leaves that are not holes, which --holes may leave as they were */
};

bool patched_leaves_add(struct patched_leaves *patched, const struct batch *batch,
                        struct error *error) MUST_CHECK;

/* Once the pass has been written, and before the next: reads the leaves from the device, lays their digests
 * over `digest`, and forgets them. */
bool patched_leaves_read_back(struct patched_leaves *patched, struct task *task, struct device *device,
                              const struct disk *disk, struct disk_digest *digest,
                              struct error *error) MUST_CHECK;

void patched_leaves_close(struct patched_leaves *patched);
