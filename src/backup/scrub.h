/* Reads a folder's images to find damage, and notes what it finds with health.h. */
#pragma once

#include "backup/health_file.h"

/* As health_read_folder. Damage that was noted is looked for again, in case
 * the file has been replaced. */
bool scrub_read_folder(struct folder *folder, bool thorough, struct error *error) MUST_CHECK;

/* The same for a job without the lock, which has not listed the folder. It starts again if another job adds
 * or replaces a backup meanwhile. */
bool scrub_read_unlocked_folder(struct folder *folder, bool thorough, struct error *error) MUST_CHECK;

/* Whether the image is encrypted, and there is no key at all. */
bool scrub_is_keyless(const struct folder *folder, const struct folder_entry *entry);

/* The rest fail if the image is damaged, or cannot be checked. */

/* Checks one of the `check_runs` shares of the file, which must not be 0. Of a local file that can be opened,
 * it also checks all tables. `turn` counts the runs since the image was made, from 0. */
bool scrub_share(const struct folder *folder, struct folder_entry *entry, uint64_t turn,
                 struct error *error) MUST_CHECK;

/* The same for this share and those that have not had a turn, for an image that gets no further turn. */
bool scrub_last_shares(const struct folder *folder, struct folder_entry *entry, uint64_t turn,
                       struct error *error) MUST_CHECK;

/* The same for all of its data. Without any key, an encrypted image is compared with its noted checksums. */
bool scrub_whole(const struct folder *folder, struct folder_entry *entry, struct error *error) MUST_CHECK;

/* Expands all of its data too, and checks the digests. */
bool scrub_deeply(const struct folder *folder, struct folder_entry *entry, struct error *error) MUST_CHECK;

/* After a job has failed on what may be damage: expands the images of an entry's chain until it finds some,
 * so that the next run avoids it. It works even if the task has been stopped. */
void scrub_find_damage(const struct folder *folder, size_t index);
