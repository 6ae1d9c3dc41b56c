#include "backup/audit.h"

#include "backup/lineage.h"
#include "backup/scrub.h"
#include "check/check.h"

#include <string.h>

static bool keep_finding(struct finding *finding, const struct error *fault, struct error *error)
{
    finding->status = fault->status;
    finding->message = strdup(fault->message);
    if (finding->message == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");
    return true;
}

static bool check_files(struct folder *folder, struct finding *findings, struct error *error)
{
    for (size_t i = 0; i < folder->count; i++) {
        struct error fault;

        if (!scrub_deeply(folder, &folder->entries[i], &fault) && !keep_finding(&findings[i], &fault, error))
            return false;
        if (!task_tick(folder->task, error))
            return false;
    }
    return true;
}

static bool has_child(const struct folder *folder, size_t index)
{
    for (size_t i = 0; i < folder->count; i++) {
        if (i != index && may_be_parent(&folder->entries[index], &folder->entries[i]))
            return true;
    }
    return false;
}

/* check_files has read the data of every image, so mostly the tables are enough. Only the merged data shows
 * whether patched leaves come to their digests. That takes as long as a restore, so it is done once for a
 * chain, at its end. In a remote folder, even the tables take a request each, so only the end is merged. */
static bool check_merging(const struct folder *folder, size_t index, struct error *error)
{
    if (folder->is_remote && has_child(folder, index))
        return true;

    const char *path = folder->entries[index].path;
    const struct image_settings settings = {.input.keys = folder->settings.keys, .view = VIEW_DISK};
    CLEANUP(image_reader_closep)
    struct image_reader *image = image_reader_open(folder->task, path, settings, error);

    if (image == NULL)
        return false;
    if (image->chain == NULL)
        return true;
    if (image->chain->may_have_patches && !has_child(folder, index) &&
        health_state(folder, index) < STATE_BROKEN)
        return check_image(image, NULL, error);
    return image_reader_for_each(image, TABLES_ONLY, NULL, NULL, error);
}

static bool check_chain(struct folder *folder, size_t index, struct error *error)
{
    struct folder_entry *entry = &folder->entries[index];
    const bool merges = check_merging(folder, index, error);
    const bool is_broken = health_state(folder, index) == STATE_BROKEN;

    if (merges && is_broken)
        health_explain(folder, index, error);
    if (!merges && !is_broken && error->status == NSCLONE_DAMAGED)
        health_note_damage(entry, BYTES_UNKNOWN);
    return merges && !is_broken;
}

/* What was found says nothing against an image that another job has removed or replaced meanwhile. */
static bool forget_if_gone(const struct folder *folder, size_t index, struct finding *finding,
                           struct error *error)
{
    struct folder_entry *entry = &folder->entries[index];
    struct stored_file now;

    if (!store_find(folder->task, entry->path, &now, error))
        return false;
    finding->is_gone = !is_same_file(now, entry->file);
    if (finding->is_gone) {
        entry->access = ENTRY_NOTED;
        health_forget(entry);
    }
    return true;
}

static bool check_chains(struct folder *folder, struct finding *findings, struct error *error)
{
    for (size_t i = 0; i < folder->count; i++) {
        struct error fault;

        if (findings[i].status == NSCLONE_OK && !check_chain(folder, i, &fault) &&
            !keep_finding(&findings[i], &fault, error))
            return false;
        if (findings[i].status != NSCLONE_OK && !forget_if_gone(folder, i, &findings[i], error))
            return false;
        if (!task_tick(folder->task, error))
            return false;
    }
    return true;
}

static void warn_of(struct task *task, const struct folder_entry *entry, const struct finding *finding)
{
    if (finding->status != NSCLONE_OK) {
        task_alert(task, "%s", finding->message);
        return;
    }
    if (entry->has_losses)
        warn_of_partial_image(task, entry->path);
    if (entry->is_inconsistent)
        warn_of_inconsistent_image(task, entry->path);
}

static bool sum_up(const struct folder *folder, const struct finding *findings, struct error *error)
{
    const struct finding *worst = NULL;
    size_t failed = 0;
    size_t count = 0;

    for (size_t i = 0; i < folder->count; i++) {
        if (findings[i].is_gone)
            continue;
        count++;
        warn_of(folder->task, &folder->entries[i], &findings[i]);
        if (findings[i].status == NSCLONE_OK)
            continue;
        failed++;
        if (worst == NULL || (worst->status != NSCLONE_DAMAGED && findings[i].status == NSCLONE_DAMAGED))
            worst = &findings[i];
    }
    if (count == 0)
        return fail(error, NSCLONE_REFUSED, "%s holds no image", folder->path);
    if (worst != NULL)
        return fail(error, worst->status, "%zu of the %zu images in %s failed; one is this: %.3000s", failed,
                    count, folder->path, worst->message);
    return true;
}

bool audit_folder(struct audit *audit, struct folder *folder, struct error *error)
{
    if (!scrub_read_unlocked_folder(folder, true, error) || !folder_open_the_rest(folder, error))
        return false;
    audit->findings = allocate(folder->count + 1, sizeof *audit->findings, error);
    if (audit->findings == NULL)
        return false;
    audit->count = folder->count;
    if (check_files(folder, audit->findings, error))
        audit->is_complete = check_chains(folder, audit->findings, error);

    const bool is_intact = audit->is_complete && sum_up(folder, audit->findings, error);

    health_save(folder);
    return is_intact;
}

void audit_close(struct audit *audit)
{
    for (size_t i = 0; i < audit->count; i++)
        free(audit->findings[i].message);
    free(audit->findings);
}
