/* How a backup went, as Prometheus text. */
#pragma once

#include "backup/health.h"

struct metrics {
    const char *source;
    const char *folder;
    enum nsclone_status status;
    double seconds;
    double pause_ms;
    uint64_t read_bytes;
    uint64_t image_bytes;
    bool pruning_is_held;
    bool is_tracked;
    bool has_missed_writes;
    bool has_census; /* the folder could be read */
    struct census census;
};

/* Replaces the file atomically. */
bool metrics_write(const char *path, const struct metrics *metrics, struct error *error) MUST_CHECK;
