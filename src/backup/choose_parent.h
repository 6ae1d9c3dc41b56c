/* Decides whether the next backup is full or incremental, and checks the chain that an incremental would rest
 * on. */
#pragma once

#include "backup/prune.h"
#include "delta/parent.h"

struct backup_policy {
    uint32_t full_every; /* the most images in a chain */
    bool verify;
    struct prune_settings pruning;
};

/* Plans the next backup in the folder, whose image will have this header. For an incremental, it leaves
 * `parent` open. Whatever is wrong with the earlier backups is only a warning, since a full one is still
 * worth having. */
bool choose_parent(struct folder *folder, struct source_tag tag, const struct backup_policy *policy,
                   struct image_header header, struct parent *parent, struct error *error) MUST_CHECK;
