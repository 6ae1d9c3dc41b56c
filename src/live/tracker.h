/* Tracks which parts of a block device are written, page by page, with eBPF. docs/tracking.md explains
 * how, and what can be tracked. A tracker is for one thread at a time. */
#pragma once

#include "device/device.h"
#include "live/other_writers.h"
#include "map/map.h"

struct tracker;

struct tracker_settings {
    bool is_unshared;  /* the user vouches that no other host writes to the device */
    bool outlasts_job; /* it will be pinned, so nobody watches the connections to a disk between jobs */
};

/* How much has been written since the last tracker_take_dirty. That includes the writes in flight. */
struct dirty_amount {
    bool is_known;       /* false if writes may have been lost */
    uint64_t page_bytes; /* of the dirty pages, which a pass sends at most */
    uint64_t leaf_bytes; /* of the leaves that hold those pages, which a pass reads */
};

/* Why the device's writes can never be tracked, or NULL. */
const char *tracker_lasting_obstacle(const struct device *device);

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

/* Why writes may have been lost, after a call has said so. */
const char *tracker_doubt(const struct tracker *tracker);

/* The counts at the start of a period, which lasts from one tracker_take_dirty to the next. */
struct tracker_period {
    uint64_t unknown_writes;
    uint64_t skipped_runs;
    uint64_t bypassing_writes;
    uint64_t missed_completions;

    bool has_unseen_writes;   /* a count has found some in this period */
    bool is_bypass_in_flight; /* a write that bypassed the source earlier may complete in this period */
    bool are_old_writes_done; /* those that were queued before the programs were attached */
};

/* All that a later job needs to go on with a pinned tracker. */
struct tracker_memory {
    uint64_t size_bytes;
    bool follows_bios;
    bool relies_on_issuing; /* a skipped run of the program for completed requests does not matter */
    uint64_t layout_checksum;
    uint64_t attachment_checksum;
    struct tracker_period period;
    int64_t known_shortfall_bytes;
    struct writer_stamps stamps;
};

/* As program_pin. */
bool tracker_pin(struct tracker *tracker, const char *directory);
void tracker_remember(const struct tracker *tracker, struct tracker_memory *memory);

/* Goes on with the period of a pinned tracker. Gives NULL and sets `reason` if writes may have been lost. */
struct tracker *tracker_resume(const struct device *device, struct tracker_settings settings,
                               const char *directory, const struct tracker_memory *memory,
                               struct text *reason);

/* The bytes of a pinned tracker's dirty pages, or BYTES_UNKNOWN if its programs know of lost writes. */
uint64_t tracker_peek(const char *directory, const struct tracker_memory *memory);
