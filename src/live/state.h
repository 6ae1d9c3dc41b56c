/* The state of a live copy, which the files of this folder share. live.h has the functions. */
#pragma once

#include "device/read_only.h"
#include "live/forecast.h"
#include "live/freezer.h"
#include "live/throttle.h"
#include "live/tracker.h"
#include "source/passes.h"

struct live_settings {
    const char *on_pause; /* shell commands, or NULL */
    const char *on_resume;
    uint32_t max_pause_ms;
    bool has_pause_limit;     /* the user gave `max_pause_ms`, so it also binds a copy that is not tracked */
    uint32_t freeze_limit_ms; /* 0 derives it from the expected pause */
    bool is_final;
    bool may_throttle;
    struct tracker_settings tracker;
};

struct live_result {
    const char *tracker; /* "ebpf" or "compare"; NULL until that is known */
    bool has_frozen_ms;
    double frozen_ms; /* the longest freeze */
    bool has_pause_ms;
    double pause_ms;          /* how long the workload waited */
    double expected_pause_ms; /* the latest forecast, or 0 */
    uint32_t needed_pause_ms; /* the limit that would do, if the workload outran the copy; or 0 */
    bool was_throttled;
    double throttled_ms;
    double longest_stop_ms; /* of the throttle */
    bool has_resumed;
    double resumed_after_ms;
    bool is_source_read_only;
    struct read_only_change read_only; /* that made it so */
};

/* Starts zeroed. */
struct live {
    struct task *task;
    struct live_settings settings;
    struct source *source;
    struct passes *passes;
    struct live_result result;

    struct tracker *tracker;  /* NULL where passes compare digests */
    struct users *users;      /* of the source, when they were last looked for */
    struct freezer *freezer;  /* NULL unless the copy is open */
    int claim;                /* the source, opened with O_EXCL; or -1 */
    uint32_t avoided_scratch; /* for scratch_release */

    /* The devices of which the user has been told that they cannot be frozen, or have an unknown holder. */
    dev_t warned[USERS_MAX];
    size_t warned_count;

    /* Of `users`: the file systems that can be frozen, and how long that takes with nothing to write out. */
    size_t freezable_count;
    double idle_freeze_seconds;

    struct throttle *throttle; /* NULL unless the workload is being slowed down */
    double run_share;          /* that the throttle leaves to the workload */
    double throttle_began;

    bool is_paused;
    bool last_pass_compares; /* the tracker keeps losing writes, so the last pass reads everything */
    double first_pass_seconds;
    struct forecast forecast;
    double freeze_seconds;     /* of the latest forecast */
    double pass_began;         /* of the latest pass, which took what was dirty until then */
    double round_trip_seconds; /* the shortest wait for the sink; 0 before the first */
    double pause_began;
    uint64_t last_stamp; /* device_data_stamp at the start of the last pass */
};
