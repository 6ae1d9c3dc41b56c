/* Freezes the file systems on a device. A process of its own does that for each, so that it can thaw it
 * whatever becomes of this one. */
#pragma once

#include "base/task.h"
#include "device/users.h"

/* One that is mounted read-write. */
struct frozen {
    dev_t device;
    int fd; /* -1 if it cannot be reached */
    struct text place;

    int cause;      /* of its freeze, or before that the one foreseen: 0, or an errno */
    bool is_synced; /* by the freeze, or instead of it */
    pid_t watchdog;
    int socket;
};

/* Starts zeroed. */
struct freezer {
    struct frozen mounts[USERS_MAX]; /* from the top of the stack down */
    size_t count;
};

/* Opens the users' file systems, which cannot be unmounted until freezer_release. */
void freezer_open(struct freezer *freezer, const struct users *users);
void freezer_release(struct freezer *freezer);

/* Writes out their caches, so that a freeze has little left to do. */
void freezer_sync(const struct freezer *freezer);

/* One that somebody else has frozen counts as frozen, and stays so. They thaw at the limit, and as soon as
 * the task is stopped. Call freezer_thaw even if this fails. */
bool freezer_freeze(struct freezer *freezer, struct task *task, uint32_t limit_ms,
                    struct error *error) MUST_CHECK;

/* Why it is not frozen, or NULL. Before freezer_freeze: why it is certain to fail. */
const char *freezer_failure(const struct frozen *mount);

/* Returns NULL, or why they did not stay frozen until now. */
const char *freezer_thaw(struct freezer *freezer, struct task *task);
