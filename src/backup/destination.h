/* Whether a folder can take the backups of a source. */
#pragma once

#include "backup/lock.h"

/* A remote folder that is empty may count as missing. */
bool destination_exists(const struct folder *folder, bool *exists, struct error *error) MUST_CHECK;

/* Locks and lists a folder that exists. Release the lock even if this fails. */
bool destination_lock(struct folder *folder, struct folder_lock *lock, struct error *error) MUST_CHECK;

/* Creates the folder, and tells the user. A dry run only tells. */
bool destination_create(const struct folder *folder, const struct device *source,
                        struct error *error) MUST_CHECK;

/* Reads the locked folder, and removes what killed runs have left. */
bool destination_read(const struct folder_lock *lock, bool thorough, struct error *error) MUST_CHECK;

/* Refuses if the newest backup is encrypted while the next would not be, or if it is of another source. With
 * `adopts`, the backups of that source become this one's instead. */
bool destination_admit(struct folder *folder, const struct device *source, struct source_tag tag, bool adopts,
                       struct error *error) MUST_CHECK;
