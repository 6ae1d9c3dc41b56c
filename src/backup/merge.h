/* Rewrites a kept backup so that it no longer needs its dropped ancestors. The new image is written under a
 * temporary name and read back, and only then takes the place of the old one. */
#pragma once

#include "backup/lock.h"
#include "backup/merge_choice.h"

/* Fails with CAUSE_NO_KEY if the keys do not allow the merge. The folder's images must have been opened. */
bool merge_check_keys(const struct folder *folder, const struct merge *merge, struct error *error) MUST_CHECK;

/* After merge_check_keys. Afterwards no image needs the dropped ones, and the caller removes them. */
bool merge_run(struct folder_lock *lock, const struct merge *merge, struct error *error) MUST_CHECK;
