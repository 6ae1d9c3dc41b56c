/* A device that a job reads, and the checks that it holds still meanwhile. */
#pragma once

#include "image/container.h"
#include "source/source_map.h"
#include "stream/device_reader.h"

struct source_settings {
    enum nsclone_io io;
    struct map_choice map;
    bool is_copied; /* and not only mapped or compared */
    bool is_live;
    bool force;
    bool drop_metadata;
    bool rescue;
};

/* Starts zeroed. */
struct source {
    struct task *task;
    struct source_settings settings;
    struct device *device;
    const struct container *container; /* that its file looks like, or NULL */
    bool is_inconsistent;              /* it may not hold still, and --force has allowed that */
    uint64_t write_stamp;
    uint64_t left_out_bytes; /* at its end; for --fit to set before the first pass */
};

/* Opens and settles it. A source that is copied and may change needs --live or --force. */
bool source_open(struct source *source, struct task *task, const char *name, struct source_settings settings,
                 struct error *error) MUST_CHECK;
void source_close(struct source *source);

/* Opens the map that the settings ask for, of the whole source. */
bool source_open_map(const struct source *source, struct source_map *map, struct error *error) MUST_CHECK;

/* The settings that read the whole source by a map, without digests. */
struct device_reader_settings source_reader_settings(const struct source *source,
                                                     const struct source_map *map);

/* After reading: fails if the source was written meanwhile. With --force, it sets `is_inconsistent` instead.
 */
bool source_check_unchanged(struct source *source, struct error *error) MUST_CHECK;
