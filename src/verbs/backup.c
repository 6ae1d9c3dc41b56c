/* nsclone backup SOURCE DIR */
#include "api/facts.h"
#include "api/run.h"
#include "backup/destination.h"
#include "backup/metrics.h"
#include "backup/prune.h"
#include "backup/scrub.h"

#include <string.h>

struct backup {
    struct backup_policy policy;
    struct folder folder;
    struct source_tag tag;
    struct snapshot snapshot;

    bool needs_new_folder;
    bool has_new_folder;
    bool knows_folder;    /* it has been read, and is this source's */
    char image[PATH_MAX]; /* empty until the backup is planned */
    bool is_full;
    struct prune_result pruning;
};

/* The lock comes first, since a run that overlaps this one holds the source too, and that error would
 * mislead. A new folder is created only for a source that can be read. */
static bool open_both(struct job *job, struct backup *backup, const char *source, const char *path,
                      struct error *error)
{
    struct copy *copy = &backup->snapshot.copy;
    struct folder *folder = &backup->folder;
    const bool is_new = access(path, F_OK) != 0 && errno == ENOENT;

    folder_init(folder, &job->task, path, folder_settings_of(job));
    if (is_new && job_has(job, NSCLONE_EXISTING))
        return fail(error, NSCLONE_REFUSED, "%s does not exist (--existing); is its disk mounted?", path);
    if (!is_new && !destination_lock(folder, error))
        return false;
    if (!copy_open(copy, &job->task, source, copy_settings_of(job), error) ||
        !source_tag_of(copy->source.device, &backup->tag, error))
        return false;
    if (is_new) {
        backup->needs_new_folder = true;
        backup->has_new_folder = destination_create(folder, copy->source.device, error);
        if (!backup->has_new_folder)
            return false;
        if (job_has(job, NSCLONE_DRY_RUN))
            return true;
        if (!destination_lock(folder, error))
            return false;
    }
    backup->knows_folder = destination_read(folder, copy->source.device, backup->tag, error);
    return backup->knows_folder;
}

/* Without the private key, no later run can build on an encrypted image. */
static struct snapshot_settings settings_for(const struct job *job, const struct backup *backup)
{
    struct snapshot_settings settings = snapshot_settings_of(job);

    if (backup->policy.full_every > 1 && (!keys_can_encrypt(job->keys) || keys_can_decrypt(job->keys)))
        settings.image.purpose = IMAGE_TO_BUILD_ON;
    return settings;
}

static bool take_snapshot(struct job *job, struct backup *backup, struct operands operands,
                          struct error *error)
{
    struct snapshot *snapshot = &backup->snapshot;

    if (!job_load_keys(job, error) || !open_both(job, backup, operands.first, operands.second, error))
        return false;
    if (!choose_parent(&backup->folder, backup->tag, &backup->policy, copy_header(&snapshot->copy),
                       &snapshot->parent, error))
        return false;

    struct folder_entry *entry = folder_newest_backup(&backup->folder);

    snprintf(backup->image, sizeof backup->image, "%s", entry->path);
    backup->is_full = entry->is_full;
    /* A dry run has not created its new folder, so the image's place cannot be checked. */
    if (backup->has_new_folder && job_has(job, NSCLONE_DRY_RUN))
        return true;
    if (!snapshot_check(snapshot, backup->image, settings_for(job, backup), &job->losses, error))
        return false;
    if (job_has(job, NSCLONE_DRY_RUN))
        return true;

    if (!snapshot_write(snapshot, error) || !snapshot_publish(snapshot, error))
        return false;
    entry->has_crc = snapshot->result.is_encrypted;
    entry->crc = snapshot->result.ciphertext_crc;
    return true;
}

static bool check_and_prune(struct job *job, struct backup *backup, struct error *error)
{
    struct folder *folder = &backup->folder;
    struct folder_entry *entry = folder_newest_backup(folder);

    if (entry == NULL || strcmp(entry->path, backup->image) != 0)
        return fail(error, NSCLONE_FAILED, "%s was gone once it was written", backup->image);
    if (entry->access == ENTRY_UNREADABLE) {
        /* Reading all of it shows what is wrong. */
        if (!scrub_whole(folder, entry, error))
            return false;
        return fail(error, NSCLONE_FAILED, "%s could not be opened once it was written", entry->path);
    }
    /* An image with lost blocks displaces no earlier one. */
    if (job->losses.bytes == 0 && !prune(folder, &backup->policy.keep, &backup->pruning, error))
        return false;
    /* The metrics would otherwise count as locked every image on which the passphrase was not tried. */
    if (job->options->metrics != NULL)
        return folder_try_passphrase(folder, error);
    return true;
}

/* Returns `ok`, unless the metrics cannot be written. */
static bool publish_metrics(const struct job *job, const struct backup *backup, struct metrics metrics,
                            bool ok, struct error *error)
{
    const struct copy *copy = &backup->snapshot.copy;
    struct error metrics_error;

    metrics.status = ok ? NSCLONE_OK : error->status;
    if (ok && job->losses.bytes != 0)
        metrics.status = NSCLONE_PARTIAL;
    metrics.pause_ms = copy->live.result.pause_ms;
    metrics.read_bytes = copy->passes.result.is_complete ? copy->passes.result.read_bytes : 0;
    metrics.image_bytes = backup->snapshot.writer.result.image_bytes;
    metrics.pruning_is_held = backup->pruning.is_held;
    if (metrics_write(job->options->metrics, &metrics, &metrics_error))
        return ok;
    if (ok)
        return fail(error, NSCLONE_FAILED, "the backup is complete, but its metrics are not: %s",
                    metrics_error.message);
    error_append(error, ". Besides: %s", metrics_error.message);
    return false;
}

static void report_pruning(struct nsclone_report *report, const struct folder *folder,
                           const struct prune_result *pruning)
{
    size_t kept = 0;
    size_t pruned = 0;

    for (size_t done = 0; done < pruning->done_count; done++) {
        const size_t i = folder->count - 1 - done;
        const char *reason = pruning->reasons[i];

        if (reason != NULL || pruning->is_held) {
            report_text(report, key_of("kept", kept, "path").s, folder->entries[i].path);
            report_text(report, key_of("kept", kept, "reason").s,
                        reason != NULL ? reason : "pruning is held");
            kept++;
        } else {
            report_text(report, key_of("pruned", pruned, "path").s, folder->entries[i].path);
            report_text(report, key_of("pruned", pruned, "reason").s,
                        "no rule keeps it, and no kept image needs it");
            pruned++;
        }
    }
    if (pruning->done_count > 0)
        report_number(report, "pruned_count", pruned);
    if (pruning->reasons != NULL)
        report_boolean(report, "pruning_held", pruning->is_held);
}

static void report_backup(const struct job *job, const struct backup *backup)
{
    report_snapshot(job->report, &backup->snapshot);
    if (backup->needs_new_folder)
        report_boolean(job->report, "new_folder", backup->has_new_folder);
    if (backup->image[0] != '\0') {
        report_text(job->report, "image", backup->image);
        report_text(job->report, "kind", backup->is_full ? "full" : "incremental");
        report_boolean(job->report, "dry_run", job_has(job, NSCLONE_DRY_RUN));
    }
    report_pruning(job->report, &backup->folder, &backup->pruning);
}

static bool backup(struct job *job, struct operands operands, struct error *error)
{
    const double began = now_seconds();
    struct backup backup = {.policy = backup_policy_of(job)};
    struct metrics metrics = {.source = operands.first, .folder = operands.second};
    bool ok = take_snapshot(job, &backup, operands, error);

    ok = snapshot_close(&backup.snapshot, ok, error);
    folder_settle_plan(&backup.folder);
    if (!ok && may_mean_damage(error) && backup.image[0] != '\0' && !backup.is_full)
        find_damage_in_chain(&backup.folder);
    if (ok)
        ok = check_and_prune(job, &backup, error);
    if (backup.knows_folder) {
        health_save(&backup.folder);
        metrics.has_census = true;
        metrics.census = health_census(&backup.folder);
    }
    metrics.seconds = now_seconds() - began;
    if (job->options->metrics != NULL && !job_has(job, NSCLONE_DRY_RUN))
        ok = publish_metrics(job, &backup, metrics, ok, error);

    report_backup(job, &backup);
    free(backup.pruning.reasons);
    folder_close(&backup.folder);
    return ok;
}

enum nsclone_status nsclone_backup(const char *source, const char *folder,
                                   const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_BACKUP, backup, (struct operands){.first = source, .second = folder}, options,
                   report);
}
