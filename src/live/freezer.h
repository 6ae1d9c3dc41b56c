/* Freezes the file systems on a device. Each is frozen by its own watchdog process, which can thaw the file
 * system whatever happens to this process. */
#pragma once

#include "base/task.h"
#include "base/watchdog.h"
#include "device/users.h"

/* A file system that is mounted read-write. */
struct freezer_mount {
    dev_t device;
    int fd;           /* -1 if the mount cannot be reached */
    struct text name; /* of the file system, in messages */

    int cause;        /* the errno of the freeze, or 0; before the freeze, the errno that is foreseen */
    bool is_synced;   /* by the freeze, or by a sync where the freeze failed */
    bool awaits_thaw; /* the watchdog was asked to freeze, and has not told the outcome */
    struct watchdog watchdog;
};

/* Starts zeroed. */
struct freezer {
    struct freezer_mount mounts[USERS_MAX]; /* from the top of the stack down */
    size_t count;
};

/* Opens the users' file systems, which cannot be unmounted until freezer_release. That also ends the
 * watchdogs. */
void freezer_open(struct freezer *freezer, const struct users *users);
void freezer_release(struct freezer *freezer);

/* How many of the file systems have no freezer_failure. */
size_t freezer_count_freezable(const struct freezer *freezer);

/* Closes the others. Call this before any watchdog is started. */
void freezer_drop_unfreezable(struct freezer *freezer);

/* Writes out the file systems' caches, so that a freeze has little left to do. Gives the seconds it took. */
double freezer_sync(const struct freezer *freezer);

/* For a thread that stops writers: on a busy machine, each wait for a CPU lengthens a freeze, or the gap
 * before the next. Does nothing without the privilege. */
void freezer_raise_priority(void);

/* The watchdogs thaw when the calling thread dies. Afterwards, one thread at a time may freeze and thaw, as
 * often as it likes. */
bool freezer_start_watchdogs(struct freezer *freezer, struct error *error) MUST_CHECK;

/* The file systems thaw after `limit_ms`, or as soon as the task is stopped. A file system that another
 * program has frozen counts as frozen, and is never thawed. Call freezer_thaw even if this fails. */
bool freezer_freeze(struct freezer *freezer, struct task *task, uint32_t limit_ms,
                    struct error *error) MUST_CHECK;

/* Why the file system is not frozen, or NULL. Before freezer_freeze: why a freeze is certain to fail. */
const char *freezer_failure(const struct freezer_mount *mount);

/* Returns NULL if the file systems stayed frozen until now, or else why they did not. */
const char *freezer_thaw(struct freezer *freezer, struct task *task);
