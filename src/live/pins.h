/* The trackers that stay attached between backups. Each is a directory of pinned objects in bpffs, so it
 * needs no process, and ends with a reboot. */
#pragma once

#include "base/task.h"
#include "image/format.h"
#include "live/tracker.h"

/* Tells the user whose tracker this is. Its layout is the same in every version. */
struct pin_label {
    char version[64];
    char source[PATH_MAX];
    char folder[PATH_MAX];
    uint64_t device; /* the source's number */
};

/* What a tracker's dirty pages are relative to. It is pinned with them. */
struct pin_record {
    struct pin_label label;
    bool is_settled; /* false from when a backup takes the dirty pages until its image is durable */
    struct image_identity parent;
    uint64_t wall_seconds; /* when that image was begun, by the clock and since the boot */
    uint64_t boot_seconds;
    uint64_t suspended_ms;  /* in all, from the boot until the tracker was attached */
    uint64_t reread_offset; /* where the next run begins to read what seems unchanged */
    struct tracker_memory memory;
};

/* One tracker's directory, locked against other jobs. Starts zeroed. */
struct pins {
    bool is_open;
    struct text directory;
    int directory_fd;
    int record_fd; /* -1 if there is no record */
};

/* The `version` of this build's trackers. */
struct text pins_version(void);

/* Opens or creates the directory of this name, and mounts bpffs if that is needed. */
bool pins_open(struct pins *pins, const char *name, struct text *reason);

/* Removes the directory too if it is empty. */
void pins_close(struct pins *pins);

/* Only the label can be read of another version's record. False if there is none. */
bool pins_read_record(const struct pins *pins, struct pin_record *record);

/* Call pins_clear before replacing the record of another version. Sets errno if it fails. */
bool pins_write_record(struct pins *pins, const struct pin_record *record);

/* Detaches the tracker, as soon as no job has it open. Sets errno if it fails. */
bool pins_clear(struct pins *pins);

/* The same for pins that are not locked, and removes their directory. errno is EWOULDBLOCK if a job has them.
 */
bool pins_remove(struct pins *pins);

/* Calls `visit` for each tracker that has a record. The pins are not locked. */
bool pins_for_each(bool (*visit)(void *context, struct pins *pins, const struct pin_record *record,
                                 struct error *error),
                   void *context, struct error *error) MUST_CHECK;
