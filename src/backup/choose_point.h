/* Chooses the backup that `restore DIR` restores. */
#pragma once

#include "backup/folder.h"

struct point_wish {
    bool has_time;
    uint64_t latest_seconds; /* since 1970 */
    bool accepts_damage;     /* for a salvage */
};

/* For a folder that has been read. Gives the newest backup that fits the wish and can be restored, and warns
 * of each newer one that cannot. */
const struct folder_entry *choose_point(const struct folder *folder, struct point_wish wish,
                                        struct error *error) MUST_CHECK;
