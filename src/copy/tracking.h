/* backup --track: a tracker stays attached from one backup to the next, and says what that has to read.
 * docs/tracked-backups.md explains when it is believed. Whatever is wrong with the tracker only makes the
 * backup read everything. */
#pragma once

#include "live/pins.h"
#include "source/first_changes.h"

struct tracking_settings {
    const char *name;   /* of the tracker's directory, which stands for the folder */
    const char *folder; /* for the user */
    bool is_unshared;
    uint64_t reread_seconds; /* in which the runs reread the whole source; above 0 */
};

struct tracking_result {
    bool was_asked;
    bool is_tracked;        /* only the changes and a share were read */
    struct text why_not;    /* otherwise; empty for a full backup */
    bool has_missed_writes; /* the share differed where the tracker had seen no write */
    uint64_t reread_bytes;
    bool is_attached; /* for the next backup */
};

/* Starts zeroed. The result stays after tracking_close. */
struct tracking {
    struct tracking_settings settings;
    struct passes *passes;
    struct pins pins;
    struct pin_record *record;
    struct tracker *tracker; /* NULL if none could be attached */
    struct first_changes *changes;
    struct tracking_result result;
};

/* Between passes_begin and the first pass. `parent` is NULL for a full image. The settings' texts must
 * outlive the tracking. */
bool tracking_begin(struct tracking *tracking, struct passes *passes, const struct image_identity *parent,
                    struct error *error) MUST_CHECK;

/* Once the image is durable: makes it the parent of the pages that become dirty. Without this, the next
 * backup reads everything. */
void tracking_settle(struct tracking *tracking, const struct image_identity *image);

/* Before the source is closed. */
void tracking_close(struct tracking *tracking);
