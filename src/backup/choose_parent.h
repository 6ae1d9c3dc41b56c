/* Decides whether the next backup is full or incremental, and checks the chain that an incremental would rest
 * on. */
#pragma once

#include "backup/retention.h"
#include "delta/parent.h"

struct backup_policy {
    uint32_t full_every; /* the most images in a chain */
    bool verify;
    struct retention_rules keep;
};

/* Plans the next backup in the folder, whose image will have this header. For an incremental, it leaves
 * `parent` open. Whatever is wrong with the earlier backups is only a warning, since a full one is still
 * worth having. */
bool choose_parent(struct folder *folder, struct source_tag tag, const struct backup_policy *policy,
                   struct image_header header, struct parent *parent, struct error *error) MUST_CHECK;

/* After an incremental has failed on what may be damage: reads the chain of the folder's last image until it
 * finds some, so that the next run makes a full backup. */
void find_damage_in_chain(const struct folder *folder);
