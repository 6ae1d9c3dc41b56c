/* The state of each image in a folder, for every verb that needs it. health_file.h keeps it between jobs. */
#pragma once

#include "backup/folder.h"

/* From best to worst. An image has the worst that applies. */
enum image_state {
    STATE_OK,
    STATE_INCONSISTENT, /* its source may have changed while it was read */
    STATE_LOCKED,       /* there is no key for it, or for an ancestor */
    STATE_PARTIAL,      /* blocks of its source were unreadable */
    STATE_BROKEN,       /* an ancestor is missing, replaced or damaged */
    STATE_DAMAGED,
    IMAGE_STATES
};

enum image_state health_state(const struct folder *folder, size_t index);
const char *health_state_name(enum image_state state);

struct census {
    uint64_t images[IMAGE_STATES];
    uint64_t newest_sound_seconds; /* the time of the newest backup that is complete and not damaged, or 0 */
};

/* Counts the images by state, and warns of those that cannot be restored. */
struct census health_census(const struct folder *folder);

/* For a damaged or broken image: "folder/2 rests on 1, which is damaged". */
void health_explain(const struct folder *folder, size_t index, struct error *error);

void health_note_intact(struct folder_entry *entry);
void health_note_damage(struct folder_entry *entry, uint64_t position);
/* For an image whose noted damage is gone, as when its file was replaced by a good copy. */
void health_forget(struct folder_entry *entry);
