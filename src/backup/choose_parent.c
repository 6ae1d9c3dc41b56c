#include "backup/choose_parent.h"

#include "backup/prune.h"
#include "backup/scrub.h"

/* How much of the newest chain a run checks. */
enum depth {
    DEPTH_SHARE,
    DEPTH_LAST_SHARES, /* the chain ends, so no later run will check it */
    /* Pruning or --verify will read all of it anyway. Now, damage can still be answered with a full backup.
     */
    DEPTH_ALL,
    DEPTH_ALL_EXPANDED,
};

static size_t chain_length(const struct folder *folder, size_t index)
{
    size_t length = 0;

    for (; index < folder->count && length < CHAIN_IMAGES_MAX; index = parent_of(folder, index))
        length++;
    return length;
}

/* Which share is due follows from the serial numbers, so nothing has to remember it. An incremental is small,
 * so the run after it reads all of it. */
static bool check_link(const struct folder *folder, struct folder_entry *entry, uint64_t newest_sequence,
                       enum depth depth, struct error *error)
{
    const uint64_t turn = newest_sequence - entry->sequence;

    if (depth == DEPTH_ALL_EXPANDED)
        return scrub_deeply(folder, entry, error);
    if (depth == DEPTH_ALL || (turn == 0 && !entry->is_full))
        return scrub_whole(folder, entry, error);
    /* Without a key, a file can only be checked as a whole, and the chain ends here. */
    if (scrub_is_keyless(folder, entry) && !folder->settings.is_dry_run)
        return scrub_whole(folder, entry, error);
    if (depth == DEPTH_LAST_SHARES && entry->is_full)
        return scrub_last_shares(folder, entry, turn, error);
    return scrub_share(folder, entry, turn, error);
}

static bool check_chain(const struct folder *folder, size_t newest, enum depth depth, struct error *error)
{
    if (health_state(folder, newest) >= STATE_BROKEN) {
        health_explain(folder, newest, error);
        return false;
    }
    for (size_t i = newest; i < folder->count; i = parent_of(folder, i)) {
        if (!check_link(folder, &folder->entries[i], folder->entries[newest].sequence, depth, error))
            return false;
    }
    return true;
}

/* The failed copy has stopped the job's task, so the search needs one of its own. */
void find_damage_in_chain(const struct folder *folder)
{
    struct folder searched = *folder;
    struct error ignored;
    struct task task;

    task_begin(&task, folder->task->callbacks, folder->task->threads, folder->task->rate_bytes);
    searched.task = &task;
    check_chain(&searched, folder->count - 1, DEPTH_ALL_EXPANDED, &ignored);
    task_end(&task);
}

static enum depth choose_depth(const struct folder *folder, const struct backup_policy *policy,
                               bool continues, bool prunes)
{
    if (folder->settings.is_dry_run)
        return DEPTH_SHARE;
    if (!continues)
        return DEPTH_LAST_SHARES;
    if (policy->verify)
        return DEPTH_ALL_EXPANDED;
    return prunes ? DEPTH_ALL : DEPTH_SHARE;
}

static bool open_parent(struct parent *parent, const struct folder *folder, const char *path,
                        struct image_header header, struct error *error)
{
    if (!parent_open(parent, folder->task, path, folder->settings.keys, error) ||
        !parent_link(parent, &header, error))
        return false;
    if (parent_has_other_keys(parent))
        return fail(error, NSCLONE_REFUSED, "%s has other recipients", path);
    return image_reader_for_each(parent->image, TABLES_ONLY, NULL, NULL, error);
}

bool choose_parent(struct folder *folder, struct source_tag tag, const struct backup_policy *policy,
                   struct image_header header, struct parent *parent, struct error *error)
{
    const struct keys *keys = folder->settings.keys;

    if (folder_newest_backup(folder) == NULL)
        return folder_plan_backup(folder, tag, true, error);

    const size_t newest = folder->count - 1;
    const bool continues = chain_length(folder, newest) < policy->full_every &&
                           folder->entries[newest].is_encrypted == keys_can_encrypt(keys);
    bool prunes = false;

    if (continues && (!folder_plan_backup(folder, tag, false, error) ||
                      !prune_is_due(folder, &policy->keep, &prunes, error)))
        return false;

    const bool is_sound = check_chain(folder, newest, choose_depth(folder, policy, continues, prunes), error);

    if (is_sound && !continues)
        return folder_plan_backup(folder, tag, true, error);
    if (is_sound && open_parent(parent, folder, folder->entries[newest].path, header, error))
        return folder_plan_backup(folder, tag, false, error);

    parent_close(parent);
    if (error->status == NSCLONE_CANCELLED)
        return false;
    /* A refusal is no damage, except that a key which does not open the chain may mean a damaged age header.
     */
    if (error->status != NSCLONE_REFUSED || (!is_sound && keys_can_decrypt(keys)))
        task_alert(folder->task, "%s; making a full backup", error->message);
    else if (continues)
        task_note(folder->task, NSCLONE_NOTE_WARNING, "%s; making a full backup", error->message);
    health_save(folder);
    return folder_plan_backup(folder, tag, true, error);
}
