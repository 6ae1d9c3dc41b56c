/* Tracks which parts of a block device are written, page by page, with eBPF. docs/tracking.md explains
 * how, and what can be tracked. A tracker is for one thread at a time. */
#pragma once

#include "device/device.h"
#include "map/map.h"

struct tracker;

struct tracker_settings {
    bool is_unshared; /* the user vouches that no other host writes to the device */
};

/* How much has been written since the last tracker_take_dirty. That includes the writes in flight. */
struct dirty_amount {
    bool is_known;       /* false if writes may have been lost */
    uint64_t page_bytes; /* of the dirty pages, which a pass sends at most */
    uint64_t leaf_bytes; /* of the leaves that hold those pages, which a pass reads */
};

/* `device` must outlive the tracker. Gives NULL and sets `reason` if writes cannot be tracked. */
struct tracker *tracker_start(const struct device *device, struct tracker_settings settings,
                              struct text *reason);
void tracker_free(struct tracker *tracker);

/* Whether any request of the device has been seen. If none has been after a read, tracing does not work. */
bool tracker_has_seen_requests(const struct tracker *tracker);

struct dirty_amount tracker_count_dirty(struct tracker *tracker);

/* Forgets what is dirty, so whatever is read afterwards is either current or will be dirty again. Gives the
 * dirty ranges of whole pages, in a map that is valid until the next call and is not to be closed; or NULL if
 * writes may have been lost. */
struct map *tracker_take_dirty(struct tracker *tracker);

/* NULL, or why the last tracker_take_dirty found that the device cannot be tracked any more, as after the
 * start of a pvmove. The amount stays unknown until a later call finds the obstacle gone. */
const char *tracker_obstacle(const struct tracker *tracker);
