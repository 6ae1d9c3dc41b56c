#include "backup/choose_parent.h"

#include "backup/digest_cache.h"
#include "backup/lineage.h"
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

/* Which share is due follows from the serial numbers, so nothing has to remember it. An incremental is small,
 * so the run after it reads all of it, unless that would be a download. */
static bool check_link(const struct folder *folder, struct folder_entry *entry, uint64_t newest_sequence,
                       enum depth depth, struct error *error)
{
    const uint64_t turn = newest_sequence - entry->sequence;

    if (depth == DEPTH_ALL_EXPANDED)
        return scrub_deeply(folder, entry, error);
    if (depth == DEPTH_ALL)
        return scrub_whole(folder, entry, error);
    if (folder->settings.check_runs == 0)
        return true;

    const bool is_read_by_next_run = !entry->is_full && !folder->is_remote;

    if (is_read_by_next_run && turn == 0)
        return scrub_whole(folder, entry, error);
    if (!is_read_by_next_run && depth == DEPTH_LAST_SHARES)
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

/* The cached digests tell the recipients of their image, but not its passphrase. */
static bool check_passphrase(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    if (folder->settings.keys->passphrase_bytes == 0 || entry->access != ENTRY_NOTED)
        return true;
    if (!folder_open_noted(folder, entry, error))
        return false;
    if (entry->access != ENTRY_READ)
        return fail_because(error, CAUSE_NO_KEY, NSCLONE_REFUSED, "the passphrase does not open %s",
                            entry->path);
    return true;
}

/* Without the cache and without the key, an incremental cannot be made. */
static bool open_digests(struct parent *parent, const struct folder *folder, size_t index,
                         struct error *error)
{
    const struct folder_entry *entry = &folder->entries[index];

    if (digest_cache_is_wanted(folder)) {
        if (digest_cache_open(folder, index, parent, error))
            return true;
        if (error->status == NSCLONE_CANCELLED)
            return false;
        if (scrub_is_keyless(folder, entry)) {
            error_append(error, ", and without --identity they cannot be read from the last backup");
            error->status = NSCLONE_REFUSED;
            error->cause = CAUSE_NO_KEY;
            return false;
        }
        task_note(folder->task, NSCLONE_NOTE_INFO, "%s, so they are downloaded", error->message);
    }
    return parent_open(parent, folder->task, entry->path, folder->settings.keys, error);
}

/* Damage in the tables is found here, unless check_chain has read them, while it can still be answered with a
 * full backup. That is not worth downloading a remote chain twice. */
static bool open_parent(struct parent *parent, const struct folder *folder, size_t index,
                        struct image_header header, struct error *error)
{
    if (!check_passphrase(folder, &folder->entries[index], error))
        return false;
    if (!open_digests(parent, folder, index, error) || !parent_link(parent, &header, error))
        return false;
    if (parent_has_other_keys(parent))
        return fail_because(error, CAUSE_NO_KEY, NSCLONE_REFUSED, "%s has other recipients", parent->path);
    if (parent->image == NULL || folder->is_remote || folder->settings.check_runs != 0)
        return true;
    return image_reader_for_each(parent->image, TABLES_ONLY, NULL, NULL, error);
}

bool choose_parent(struct folder *folder, struct source_tag tag, const struct backup_policy *policy,
                   struct image_header header, struct parent *parent, struct error *error)
{
    const struct keys *keys = folder->settings.keys;

    if (folder_newest_backup(folder) == NULL)
        return folder_plan_backup(folder, tag, true, error);

    const size_t newest = folder->count - 1;
    const size_t length = chain_length(folder, newest);
    const bool continues =
        length < policy->full_every && folder->entries[newest].is_encrypted == keys_can_encrypt(keys);
    bool prunes = false;

    if (continues && (!folder_plan_backup(folder, tag, false, error) ||
                      !prune_is_due(folder, &policy->pruning.keep, &prunes, error)))
        return false;

    const bool is_sound = check_chain(folder, newest, choose_depth(folder, policy, continues, prunes), error);

    if (is_sound && policy->pruning.merges && policy->full_every > 1 && length >= policy->full_every)
        task_alert(
            folder->task,
            "the chain in %s has %zu images, which is its limit, so either the --keep options keep too "
            "many or nothing merges the folder; making a full backup",
            folder->path, length);
    if (is_sound && !continues)
        return folder_plan_backup(folder, tag, true, error);
    if (is_sound && open_parent(parent, folder, newest, header, error))
        return folder_plan_backup(folder, tag, false, error);

    parent_close(parent);
    /* A store that cannot be reached would not take a full backup either. */
    if (error->status == NSCLONE_CANCELLED || (folder->is_remote && error->status == NSCLONE_FAILED))
        return false;
    /* A refusal is no damage, except that a key which does not open the chain may mean a damaged age header.
     * Digests that are lost every night would fill the store with full images, and another key may be a
     * mistake. */
    if (error->status != NSCLONE_REFUSED || (!is_sound && keys_can_decrypt(keys)) ||
        (is_sound && error->cause == CAUSE_NO_KEY) || error->cause == CAUSE_SYSTEM)
        task_alert(folder->task, "%s; making a full backup", error->message);
    else if (continues)
        task_note(folder->task, NSCLONE_NOTE_WARNING, "%s; making a full backup", error->message);
    health_save(folder);
    return folder_plan_backup(folder, tag, true, error);
}
