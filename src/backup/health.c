#include "backup/health.h"

#include "backup/lineage.h"

#include <inttypes.h>

static bool is_damaged(const struct folder_entry *entry)
{
    return entry->access == ENTRY_UNREADABLE || entry->verdict == DATA_DAMAGED;
}

/* As parent_of, but another image that has the parent's name does not count. */
static size_t true_parent(const struct folder *folder, size_t index)
{
    const struct folder_entry *child = &folder->entries[index];
    const size_t parent = parent_of(folder, index);

    if (parent < folder->count && child->access == ENTRY_READ &&
        folder->entries[parent].access == ENTRY_READ &&
        !identity_is_named(&folder->entries[parent].contents.identity, &child->parent_identity))
        return folder->count;
    return parent;
}

/* Follows a chain down to the image that is damaged or lacks its parent. Gives the folder's count if there is
 * none, and then sets *is_locked. */
static size_t find_break(const struct folder *folder, size_t index, bool *is_locked)
{
    for (size_t depth = 0; depth < CHAIN_IMAGES_MAX; depth++) {
        const struct folder_entry *entry = &folder->entries[index];

        if (is_damaged(entry))
            return index;
        *is_locked = *is_locked || entry->access == ENTRY_LOCKED;

        /* Only a backup's name tells the kind of an image that is locked. */
        if (entry->is_full || (entry->access == ENTRY_LOCKED && entry->sequence == 0))
            return folder->count;

        const size_t parent = true_parent(folder, index);

        if (parent == folder->count)
            return index;
        index = parent;
    }
    return index;
}

enum image_state health_state(const struct folder *folder, size_t index)
{
    const struct folder_entry *entry = &folder->entries[index];
    bool is_locked = false;

    if (is_damaged(entry))
        return STATE_DAMAGED;
    if (find_break(folder, index, &is_locked) < folder->count)
        return STATE_BROKEN;
    if (entry->has_losses)
        return STATE_PARTIAL;
    if (is_locked)
        return STATE_LOCKED;
    return entry->is_inconsistent ? STATE_INCONSISTENT : STATE_OK;
}

const char *health_state_name(enum image_state state)
{
    static const char *const names[] = {"ok", "inconsistent", "locked", "partial", "broken", "damaged"};

    return names[state];
}

struct census health_census(const struct folder *folder)
{
    struct census census = {0};

    for (size_t i = 0; i < folder->count; i++) {
        const struct folder_entry *entry = &folder->entries[i];
        const enum image_state state = health_state(folder, i);

        census.images[state]++;
        if (entry->sequence != 0 && state < STATE_PARTIAL)
            census.newest_sound_seconds = entry->seconds;
    }

    const uint64_t unusable = census.images[STATE_DAMAGED] + census.images[STATE_BROKEN];

    if (unusable > 0)
        task_alert(folder->task,
                   "%" PRIu64
                   " of the images in %s cannot be restored, and stay until you remove them; nsclone list "
                   "shows which",
                   unusable, folder->path);
    return census;
}

void health_explain(const struct folder *folder, size_t index, struct error *error)
{
    const char *path = folder->entries[index].path;
    bool is_locked = false;
    const struct folder_entry *culprit = &folder->entries[find_break(folder, index, &is_locked)];

    if (!is_damaged(culprit))
        error_set(error, NSCLONE_DAMAGED,
                  "%s cannot be restored, since the parent of %s is missing or replaced", path,
                  culprit->name);
    else if (culprit->path == path)
        error_set(error, NSCLONE_DAMAGED, "%s is damaged", path);
    else
        error_set(error, NSCLONE_DAMAGED, "%s rests on %s, which is damaged", path, culprit->name);
}

static void set_verdict(struct folder_entry *entry, enum verdict_on_data verdict, uint64_t position)
{
    entry->has_news = entry->has_news || entry->verdict != verdict || entry->damage_position != position;
    entry->verdict = verdict;
    entry->damage_position = position;
    entry->is_fresh = verdict == DATA_INTACT;
}

void health_note_intact(struct folder_entry *entry)
{
    /* With its key, the image proves good. So its checksums changed because it was encrypted anew. */
    if (entry->verdict == DATA_DAMAGED && entry->access == ENTRY_READ)
        entry->checksums = (struct file_checksums){0};
    set_verdict(entry, DATA_INTACT, 0);
}

void health_note_damage(struct folder_entry *entry, uint64_t position)
{
    set_verdict(entry, DATA_DAMAGED, position);
}

void health_forget(struct folder_entry *entry)
{
    set_verdict(entry, DATA_UNCHECKED, 0);
}
