/* Remote files and folders. Each function runs rclone once, and takes names that start with "rclone:".
 * store.h has the same for any name. */
#pragma once

#include "base/newfile.h"
#include "base/units.h"
#include "store/listing.h"
#include "store/names.h"
#include "store/rclone.h"

/* A folder that is missing is no error. A store that has no folders, such as S3, lists it as empty. */
bool remote_list(struct task *task, const char *folder, struct listing *listing,
                 struct error *error) MUST_CHECK;

/* Looks for a file, or else its stand-in. Sets `holder` to the name that has its bytes, unless that is NULL.
 */
bool remote_find(struct task *task, const char *name, struct stored_file *file, char holder[PATH_MAX],
                 struct error *error) MUST_CHECK;

/* Whether the store keeps objects in buckets, as S3 does, rather than files on a disk. */
bool remote_is_object_store(struct task *task, const char *folder, bool *is_object_store,
                            struct error *error) MUST_CHECK;

/* Starts to download a range of the file `holder`. An end of UINT64_MAX is the file's. Errors speak of
 * `name`. */
bool remote_start_reading(struct rclone *run, struct task *task, const char *holder, const char *name,
                          struct range range, struct error *error) MUST_CHECK;

/* Starts to upload a file of at most about `expected_bytes`. Errors speak of `name`. */
bool remote_start_writing(struct rclone *run, struct task *task, const char *holder, const char *name,
                          uint64_t expected_bytes, struct error *error) MUST_CHECK;

/* Renames a file of this size, and replaces whatever has the new name. */
bool remote_move(struct task *task, const char *from, const char *to, uint64_t bytes,
                 struct error *error) MUST_CHECK;

bool remote_remove(struct task *task, const char *name, struct error *error) MUST_CHECK;

/* Tries for a short while to remove a file, even if the task has been stopped. */
void remote_clean_up(const struct task *task, const char *name);
