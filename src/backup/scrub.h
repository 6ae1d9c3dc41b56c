/* Reads a folder's images to find damage, and notes what it finds with health.h. */
#pragma once

#include "backup/health.h"

enum {
    SCRUB_SHARES = 7 /* a full image is checked in so many parts, one in each run */
};

/* Whether the error, if it came from reading an image, shows that image to be damaged. That includes an I/O
 * error, with which btrfs and ZFS also answer a failed checksum of their own. */
bool may_mean_damage(const struct error *error);

/* folder_read, with what is known of the images' health. Damage that was noted is looked for again, in case
 * the file has been replaced. */
bool scrub_read_folder(struct folder *folder, bool thorough, struct error *error) MUST_CHECK;

/* Whether the image is encrypted, and there is no key at all. */
bool scrub_is_keyless(const struct folder *folder, const struct folder_entry *entry);

/* The rest fail if the image is damaged, or cannot be checked. */

/* Checks the file's structure, and the checksums of one share of its data. `turn` counts the runs since the
 * image was made, from 0. */
bool scrub_share(const struct folder *folder, struct folder_entry *entry, uint64_t turn,
                 struct error *error) MUST_CHECK;

/* The same for this share and those that have not had a turn, for an image that gets no further turn. */
bool scrub_last_shares(const struct folder *folder, struct folder_entry *entry, uint64_t turn,
                       struct error *error) MUST_CHECK;

/* The same for all of its data. Without any key, an encrypted image is compared with its noted checksum. */
bool scrub_whole(const struct folder *folder, struct folder_entry *entry, struct error *error) MUST_CHECK;

/* Expands all of its data too, and checks the digests. */
bool scrub_deeply(const struct folder *folder, struct folder_entry *entry, struct error *error) MUST_CHECK;
