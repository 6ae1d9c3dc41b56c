/* Removes the backups that retention drops, but only when what stays is known to be good. With --merge, it
 * also has those merged away that kept backups still need. The folder's last entry must be a backup. */
#pragma once

#include "backup/lock.h"
#include "backup/retention.h"

struct prune_settings {
    struct retention_rules keep;
    bool merges;
    bool merges_eagerly; /* no dropped backup waits for others */
    /* The last entry is the backup of this run. Then a doubt is only a warning, and the serial numbers tell
     * how long ago an image was read. */
    bool follows_backup;
};

/* What became of one image. */
struct judged_image {
    char *path;
    const char *reason;
};

struct judged_images {
    struct judged_image *list;
    size_t count;
};

/* Starts zeroed. */
struct prune_result {
    bool has_begun;
    bool may_merge;
    bool is_held;                /* a doubt has kept every image */
    struct judged_images kept;   /* newest first; empty after a failure */
    struct judged_images pruned; /* those that were merged away too */
    size_t merged_count;         /* of the pruned */
    size_t waiting_count;        /* of the kept: dropped backups that a later merge will take in */
    uint64_t freed_bytes;        /* of the files that were removed or replaced */
    uint64_t merged_bytes;       /* of the files that were written */
};

void prune_result_close(struct prune_result *result);

/* Before the last entry's backup is written: whether this run is going to remove a whole image. */
bool prune_is_due(const struct folder *folder, const struct retention_rules *keep, bool *is_due,
                  struct error *error) MUST_CHECK;

/* Once that backup is durable, or in a dry run. Afterwards the folder has entries only for what stays. */
bool prune(struct folder_lock *lock, const struct prune_settings *settings, struct prune_result *result,
           struct error *error) MUST_CHECK;
