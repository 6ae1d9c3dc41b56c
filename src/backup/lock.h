/* Keeps two jobs from changing one folder at the same time.
 *
 * A local folder is locked with flock. A remote store has no locks, so each job puts a file there whose name
 * says who holds it, and then looks for other such files. A local job looks for them too, since its folder
 * may be another host's remote one. */
#pragma once

#include "backup/folder.h"

/* Starts zeroed. */
struct folder_lock {
    struct folder *folder; /* NULL unless it is held */
    int fd;
    char path[PATH_MAX]; /* of the remote file */
    uint64_t taken_seconds;
    uint64_t checked_seconds; /* when it last looked for rivals */
    /* Not empty if a job on another host may hold the folder too. It says who. Adding a backup is safe even
     * then, but removing or replacing a file is not. */
    struct text rival;
};

/* Locks and lists a folder. Refuses while a job on this host holds it. A dry run writes no file. */
bool lock_take(struct folder_lock *lock, struct folder *folder, struct error *error) MUST_CHECK;

/* Before a file is removed or replaced: fails unless the lock is still this job's alone. */
bool lock_confirm(struct folder_lock *lock, struct error *error) MUST_CHECK;

void lock_release(struct folder_lock *lock);
