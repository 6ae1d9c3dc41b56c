/* Finds the space that a disk's file systems have free. Whatever is not provably free is left to be copied.
 * The maps of the single file systems are in map/fs/. */
#pragma once

#include "map/fs/region.h"
#include "map/fs_watch.h"

struct fs_survey {
    struct fs_region *regions;
    size_t region_count;
    uint64_t free_bytes;
    struct extent_list free; /* in whole pages and blocks */
    struct fs_watch watch;
};

/* Call device_settle first. With `estimate`, it takes the file systems' own counts, and leaves `free` empty.
 * A file system that is in doubt is no failure: its region says why it is not skipped. */
struct fs_survey *fs_survey(struct task *task, const struct device *device, bool estimate,
                            struct error *error) MUST_CHECK;
/* Accepts NULL. */
void fs_survey_free(struct fs_survey *survey);
DEFINE_CLEANUP(fs_survey_free, struct fs_survey)
