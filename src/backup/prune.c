#include "backup/prune.h"

#include "backup/clock.h"
#include "backup/lineage.h"
#include "backup/merge.h"
#include "backup/scrub.h"
#include "backup/write_back.h"
#include "image/point.h"

#include <string.h>

struct pruning {
    struct folder_lock *lock;
    struct folder *folder;
    const struct prune_settings *settings;
    struct prune_result *result;
    struct decision *decisions; /* for the entries as they were at the last `decide` */
};

static bool add_image(struct judged_images *images, const char *path, const char *reason, struct error *error)
{
    struct judged_image *list = reallocarray(images->list, images->count + 1, sizeof *list);
    char *copy = list != NULL ? strdup(path) : NULL;

    if (list != NULL)
        images->list = list;
    if (copy == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");
    list[images->count++] = (struct judged_image){copy, reason};
    return true;
}

static void free_images(struct judged_images *images)
{
    for (size_t i = 0; i < images->count; i++)
        free(images->list[i].path);
    free(images->list);
}

void prune_result_close(struct prune_result *result)
{
    free_images(&result->kept);
    free_images(&result->pruned);
}

static bool decide(struct pruning *pruning, struct error *error)
{
    free(pruning->decisions);
    pruning->decisions = retention_decide(pruning->folder, &pruning->settings->keep, error);
    return pruning->decisions != NULL;
}

/* The index of the oldest entry that goes; the folder's count if all stay. */
static size_t first_to_go(const struct folder *folder, const struct decision *decisions)
{
    size_t index = 0;

    while (index < folder->count && decisions[index].reason != NULL)
        index++;
    return index;
}

bool prune_is_due(const struct folder *folder, const struct retention_rules *keep, bool *is_due,
                  struct error *error)
{
    CLEANUP(freep) struct decision *decisions = retention_decide(folder, keep, error);
    struct error doubt;

    if (decisions == NULL)
        return false;
    *is_due = first_to_go(folder, decisions) < folder->count && check_order(folder, keep, &doubt);
    return true;
}

/* Sets `doubt` if nothing may be pruned. */
static bool check_doubts(const struct pruning *pruning, struct error *doubt)
{
    const struct folder *folder = pruning->folder;
    const struct folder_entry *newest = folder_newest_backup(folder);

    if (pruning->lock->rival.s[0] != '\0')
        return fail(doubt, NSCLONE_REFUSED, NOTHING_PRUNED ", since %s", pruning->lock->rival.s);
    if (newest->access == ENTRY_LOCKED && keys_can_decrypt(folder->settings.keys))
        return fail(doubt, NSCLONE_REFUSED,
                    "the given identity cannot open %s, so " NOTHING_PRUNED
                    "; check that --recipient is the public key of --identity",
                    newest->path);
    return check_order(folder, &pruning->settings->keep, doubt);
}

/* After a backup, which has succeeded, a doubt is only a warning. */
static bool hold(const struct pruning *pruning, const struct error *doubt)
{
    pruning->result->is_held = true;
    if (pruning->settings->follows_backup)
        task_alert(pruning->folder->task, "%s", doubt->message);
    return pruning->settings->follows_backup;
}

static bool remove_entry(const struct pruning *pruning, size_t index, const char *reason, struct error *error)
{
    struct folder *folder = pruning->folder;
    struct judged_images *pruned = &pruning->result->pruned;
    const uint64_t bytes = folder->entries[index].file.bytes;
    const size_t count = folder->count;

    if (!task_tick(folder->task, error) || !write_back_await(folder, error))
        return false;
    if (!lock_confirm(pruning->lock, error) || !add_image(pruned, folder->entries[index].path, reason, error))
        return false;

    const bool ok = folder_remove(folder, index, error);

    if (folder->count == count)
        free(pruned->list[--pruned->count].path);
    else
        pruning->result->freed_bytes += bytes;
    return ok;
}

/* Whether a merge has written a point's full image, and was cut short before it removed the incremental. */
static bool is_superseded(const struct folder *folder, size_t index)
{
    if (index == 0)
        return false;

    const struct folder_entry *entry = &folder->entries[index];
    const struct folder_entry *full = entry - 1;

    if (entry->sequence == 0 || !point_has_name(full->name, entry->name) ||
        health_state(folder, index - 1) >= STATE_BROKEN)
        return false;
    return !full->contents.is_known || !entry->contents.is_known ||
           full->contents.identity.created_ns == entry->contents.identity.created_ns;
}

static bool remove_superseded(const struct pruning *pruning, struct error *error)
{
    struct folder *folder = pruning->folder;

    for (size_t i = folder->count; i-- > 0;) {
        if (!is_superseded(folder, i))
            continue;
        if (!folder->settings.is_dry_run && !scrub_whole(folder, &folder->entries[i - 1], error))
            return false;
        if (!remove_entry(pruning, i, "it was merged into a full image", error))
            return false;
    }
    return true;
}

static bool was_read_recently(const struct pruning *pruning, const struct folder_entry *image)
{
    const struct folder *folder = pruning->folder;
    const uint32_t runs = folder->settings.check_runs;

    if (image->verdict != DATA_INTACT || !pruning->settings->follows_backup)
        return false;
    return runs == 0 || folder->entries[folder->count - 1].sequence - image->read_at < runs;
}

/* Whether an image in the chain of a kept backup has to be read before anything is removed:
 * - Read now, if the backup is the newest or follows a pruned one, since it replaces what goes.
 * - Read recently, if it is newer than `first_pruned`, since it is a reason why that one goes.
 * - Read once, if it is older. */
static bool needs_reading(const struct pruning *pruning, size_t first_pruned, size_t kept,
                          const struct folder_entry *image)
{
    if (image->verdict != DATA_INTACT || kept == pruning->folder->count - 1 ||
        (kept > 0 && pruning->decisions[kept - 1].reason == NULL))
        return true;
    return kept >= first_pruned && !was_read_recently(pruning, image);
}

static bool counts_for_rules(const struct folder *folder, size_t index)
{
    const struct folder_entry *entry = &folder->entries[index];
    const enum image_state state = health_state(folder, index);

    return entry->sequence != 0 &&
           (state < STATE_LOCKED || (state == STATE_LOCKED && !keys_can_decrypt(folder->settings.keys)));
}

static bool check_what_stays(const struct pruning *pruning, struct error *error)
{
    struct folder *folder = pruning->folder;
    const size_t first = first_to_go(folder, pruning->decisions);

    for (size_t kept = folder->count; first < folder->count && kept-- > 0;) {
        if (pruning->decisions[kept].reason == NULL || !counts_for_rules(folder, kept))
            continue;
        for (size_t link = kept; link < folder->count; link = parent_of(folder, link)) {
            struct folder_entry *image = &folder->entries[link];

            if (needs_reading(pruning, first, kept, image) && !scrub_whole(folder, image, error))
                return false;
        }
    }
    return true;
}

/* The later backups are the reason why the dropped ones go. The merge checks its own images, and any damage
 * to earlier ones costs the dropped backups too. */
static bool check_later_backups(const struct pruning *pruning, const struct merge *merge, struct error *error)
{
    struct folder *folder = pruning->folder;

    if (folder->entries[merge->target].access != ENTRY_READ)
        return true;
    for (size_t i = merge->target + 1; i < folder->count; i++) {
        struct folder_entry *image = &folder->entries[i];

        if (counts_for_rules(folder, i) && !was_read_recently(pruning, image) &&
            !scrub_whole(folder, image, error))
            return false;
    }
    return true;
}

/* Before a merge, or with NULL before whole images are removed. Damage to an older backup only holds this one
 * pruning, since the next run's rules will leave that backup out. Damage to the new backup or its chain fails
 * the job. */
static bool check_before_removing(const struct pruning *pruning, const struct merge *merge,
                                  struct error *error)
{
    const struct folder *folder = pruning->folder;
    const size_t newest = folder->count - 1;

    if (folder->settings.is_dry_run)
        return true;
    if (merge != NULL ? check_later_backups(pruning, merge, error) : check_what_stays(pruning, error))
        return true;
    error_append(error, ". So " NOTHING_PRUNED);
    pruning->result->is_held = true;
    if (error->status == NSCLONE_CANCELLED || !folder->entries[newest].is_fresh ||
        health_state(folder, newest) >= STATE_BROKEN)
        return false;
    return hold(pruning, error);
}

/* Newest first, so that no image outlives its parent. */
static bool remove_unneeded(struct pruning *pruning, struct error *error)
{
    struct folder *folder = pruning->folder;

    if (!decide(pruning, error))
        return false;
    if (first_to_go(folder, pruning->decisions) == folder->count)
        return true;
    if (!folder_open_the_rest(folder, error) || !decide(pruning, error) ||
        !check_before_removing(pruning, NULL, error))
        return false;
    for (size_t i = folder->count; !pruning->result->is_held && i-- > 0;) {
        if (pruning->decisions[i].reason == NULL &&
            !remove_entry(pruning, i, "no rule keeps it, and no kept image needs it", error))
            return false;
    }
    return true;
}

/* Makes a dry run's entry look as the merge would leave it. */
static void pretend_merge(const struct folder *folder, const struct merge *merge, size_t oldest)
{
    struct folder_entry *target = &folder->entries[merge->target];

    target->is_full = merge->takes_base;
    target->file.bytes = merge->bytes;
    target->contents.parent_sequence = folder->entries[oldest].contents.parent_sequence;
    target->contents.parent_created_ns = folder->entries[oldest].contents.parent_created_ns;
    target->parent_identity = folder->entries[oldest].parent_identity;
    memcpy(target->parent, folder->entries[oldest].parent, sizeof target->parent);
}

static bool merge_and_remove(const struct pruning *pruning, const struct merge *merge, struct error *error)
{
    struct folder *folder = pruning->folder;
    struct prune_result *result = pruning->result;
    const uint64_t old_bytes = folder->entries[merge->target].file.bytes;
    size_t dropped[CHAIN_IMAGES_MAX] = {0};

    if (!merge_check_keys(folder, merge, error))
        return false;
    for (size_t i = 0; i < merge->dropped_count; i++)
        dropped[i] = parent_of(folder, i == 0 ? merge->target : dropped[i - 1]);
    if (folder->settings.is_dry_run)
        pretend_merge(folder, merge, dropped[merge->dropped_count - 1]);
    else if (!merge_run(pruning->lock, merge, error))
        return false;
    result->freed_bytes += old_bytes;
    result->merged_bytes += folder->entries[merge->target].file.bytes;

    for (size_t i = 0; i < merge->dropped_count; i++) {
        if (!remove_entry(pruning, dropped[i], "no rule keeps it, so it is merged into a later backup",
                          error))
            return false;
        result->merged_count++;
    }
    return true;
}

static bool choose_next_merge(struct pruning *pruning, struct merge *merge, struct error *error)
{
    const struct prune_settings *settings = pruning->settings;

    if (!decide(pruning, error))
        return false;
    return choose_merge(pruning->folder, pruning->decisions, retention_top_tier(&settings->keep),
                        settings->merges_eagerly, merge, error);
}

/* After a backup, a host that lacks the key has done all that it can. */
static bool report_lack_of_key(const struct pruning *pruning, const struct error *lack, struct error *error)
{
    if (lack->status == NSCLONE_OK)
        return true;
    if (!pruning->settings->follows_backup) {
        *error = *lack;
        return false;
    }
    task_note(pruning->folder->task, NSCLONE_NOTE_WARNING, "%s", lack->message);
    return true;
}

/* The first choice may go by the health file, which spares a remote folder from being opened on most days. */
static bool merge_what_is_due(struct pruning *pruning, struct error *error)
{
    struct folder *folder = pruning->folder;
    struct error lack = {0};
    struct merge merge;

    if (!choose_next_merge(pruning, &merge, error))
        return false;
    if (merge.dropped_count == 0)
        return true;
    if (!folder_open_the_rest(folder, error))
        return false;
    while (choose_next_merge(pruning, &merge, error)) {
        if (merge.dropped_count == 0)
            return report_lack_of_key(pruning, &lack, error);
        if (!check_before_removing(pruning, &merge, error))
            return false;
        if (pruning->result->is_held)
            return true;
        if (merge_and_remove(pruning, &merge, error))
            continue;
        if (error->errnum == ENOSPC || error->errnum == EDQUOT)
            error_append(error, ". This merge needs about %s", text_size(merge.bytes).s);
        if (error->cause != CAUSE_NO_KEY)
            return false;
        lack = *error;
        folder->entries[merge.target].is_left_unmerged = true;
    }
    return false;
}

static bool list_kept(struct pruning *pruning, struct error *error)
{
    const struct folder *folder = pruning->folder;

    if (!decide(pruning, error))
        return false;
    if (pruning->settings->merges)
        pruning->result->waiting_count = count_waiting(folder, pruning->decisions);
    for (size_t i = folder->count; i-- > 0;) {
        const char *reason = pruning->decisions[i].reason;

        if (!add_image(&pruning->result->kept, folder->entries[i].path,
                       reason != NULL ? reason : "pruning is held", error))
            return false;
    }
    return true;
}

/* Removing comes before merging, which needs room. */
static bool run(struct pruning *pruning, struct error *error)
{
    if (!check_doubts(pruning, error))
        return hold(pruning, error) && list_kept(pruning, error);
    if (!remove_superseded(pruning, error) || !remove_unneeded(pruning, error))
        return false;
    if (pruning->settings->merges && !pruning->result->is_held && !merge_what_is_due(pruning, error))
        return false;
    return list_kept(pruning, error);
}

bool prune(struct folder_lock *lock, const struct prune_settings *settings, struct prune_result *result,
           struct error *error)
{
    struct pruning pruning = {lock, lock->folder, settings, result, NULL};

    result->has_begun = true;
    result->may_merge = settings->merges;
    /* The newest backup may have been uploaded just now, by this job or another. */
    write_back_begin(lock->folder);

    const bool ok = run(&pruning, error);

    free(pruning.decisions);
    return ok;
}
