/* Takes a source into a sink: in one pass, or live in as many as it needs. A snapshot and a migration are
 * each a copy. */
#pragma once

#include "copy/tracking.h"
#include "live/live.h"

struct copy_settings {
    struct source_settings source;
    struct live_settings live; /* if the source's settings say `is_live` */
};

/* Starts zeroed. The results of `passes` and `live` stay after copy_close. */
struct copy {
    struct source source;
    struct passes passes;
    struct live live;
    struct tracking tracking;            /* the caller may set its `settings` before copy_run */
    const struct image_identity *parent; /* of the baseline, if that is an image's */
    struct disk_summary summary;         /* set by copy_run */
};

/* Opens the source and makes every check of it. No data is copied yet. Close the copy even if this fails. */
bool copy_open(struct copy *copy, struct task *task, const char *source, struct copy_settings settings,
               struct error *error) MUST_CHECK;

/* The header for an image of the source. */
struct image_header copy_header(const struct copy *copy);

/* `baseline` is what the sink holds already, and is left out; or NULL. */
bool copy_run(struct copy *copy, struct sink *sink, struct baseline *baseline,
              struct error *error) MUST_CHECK;

/* As live_close, and then closes the source. */
bool copy_close(struct copy *copy, bool ok, struct error *error) MUST_CHECK;
