/* nsclone backup SOURCE DIR */
#include "api/facts.h"
#include "api/run.h"
#include "backup/destination.h"
#include "backup/digest_cache.h"
#include "backup/metrics.h"
#include "backup/scrub.h"
#include "backup/state_dir.h"

#include <string.h>

struct backup {
    struct backup_policy policy;
    struct folder folder;
    struct folder_lock lock;
    struct source_tag tag;
    struct snapshot snapshot;
    struct text folder_key;
    char canonical_folder[PATH_MAX];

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
    bool exists = false;

    folder_init(folder, &job->task, path, folder_settings_of(job, path));
    if (!destination_exists(folder, &exists, error))
        return false;
    if (!exists && job_has(job, NSCLONE_EXISTING))
        return fail(error, NSCLONE_REFUSED, "%s does not exist (--existing)%s", path,
                    folder->is_remote ? "" : "; is its disk mounted?");
    if (exists && !destination_lock(folder, &backup->lock, error))
        return false;
    if (!copy_open(copy, &job->task, source, copy_settings_of(job), error) ||
        !source_tag_of(copy->source.device, &backup->tag, error))
        return false;
    if (!exists) {
        backup->needs_new_folder = true;
        backup->has_new_folder = destination_create(folder, copy->source.device, error);
        if (!backup->has_new_folder)
            return false;
        backup->lock.folder = folder;
        if (job_has(job, NSCLONE_DRY_RUN))
            return true;
        if (!destination_lock(folder, &backup->lock, error))
            return false;
    }
    backup->knows_folder =
        destination_read(&backup->lock, false, error) &&
        destination_admit(folder, copy->source.device, backup->tag, job_has(job, NSCLONE_ADOPT), error);
    return backup->knows_folder;
}

static bool will_be_built_on(const struct backup *backup)
{
    return backup->policy.full_every > 1;
}

static bool saves_digests(const struct backup *backup)
{
    return will_be_built_on(backup) && digest_cache_is_wanted(&backup->folder);
}

static bool prepare_copy(const struct job *job, struct backup *backup, struct error *error)
{
    struct copy *copy = &backup->snapshot.copy;

    copy->passes.keeps_leaves = saves_digests(backup);
    if (!job_has(job, NSCLONE_TRACK))
        return true;
    if (!folder_key(&backup->folder, &backup->folder_key, error))
        return false;
    name_canonical(backup->folder.path, backup->canonical_folder);
    copy->tracking.settings = tracking_settings_of(job, backup->folder_key.s, backup->canonical_folder);
    return true;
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

    const struct folder_entry *entry = folder_newest_backup(&backup->folder);
    struct snapshot_settings settings = snapshot_settings_of(job);

    snprintf(backup->image, sizeof backup->image, "%s", entry->path);
    backup->is_full = entry->is_full;
    if (will_be_built_on(backup))
        settings.image.purpose = IMAGE_TO_BUILD_ON;
    /* A dry run has not created its new folder, so the image's place cannot be checked. */
    if (backup->has_new_folder && job_has(job, NSCLONE_DRY_RUN))
        return true;
    if (!snapshot_check(snapshot, backup->image, settings, &job->losses, error))
        return false;
    if (job_has(job, NSCLONE_DRY_RUN))
        return true;
    return prepare_copy(job, backup, error) && snapshot_write(snapshot, error) &&
           snapshot_publish(snapshot, error);
}

/* What the next run needs of the image. It comes after --on-resume, so that the workload does not wait. */
static void keep_for_next_run(struct backup *backup)
{
    struct snapshot *snapshot = &backup->snapshot;
    const struct image_writer *writer = &snapshot->writer;
    struct folder_entry *entry = folder_newest_backup(&backup->folder);
    struct saved_image image = {.header = writer->header, .file_bytes = writer->result.image_bytes};

    entry->checksums = snapshot->result.checksums;
    entry->data_bytes = snapshot->copy.passes.digest.data_bytes;
    memcpy(image.digest, writer->result.contents.digest, DIGEST_BYTES);
    snprintf(image.name, sizeof image.name, "%s", entry->name);
    if (saves_digests(backup))
        digest_cache_save(&backup->folder, &image, &snapshot->copy.passes.digest);
}

/* Returns `ok`, unless a step fails. */
static bool end_snapshot(struct backup *backup, bool ok, struct error *error)
{
    struct snapshot *snapshot = &backup->snapshot;
    struct folder *folder = &backup->folder;
    struct error later;

    ok = live_close(&snapshot->copy.live, ok, error);
    if (snapshot->result.is_published)
        keep_for_next_run(backup);
    ok = snapshot_close(snapshot, ok, error);
    if (!ok && !snapshot->result.is_published)
        folder_drop_plan(folder);
    else if (!folder_settle_plan(folder, ok ? error : &later))
        return false;
    if (!ok && may_mean_damage(error) && !backup->is_full && folder_newest_backup(folder) != NULL)
        scrub_find_damage(folder, folder->count - 1);
    return ok;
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
    const bool ok =
        job->losses.bytes != 0 || prune(&backup->lock, &backup->policy.pruning, &backup->pruning, error);

    /* A merge may have made it the full image. */
    snprintf(backup->image, sizeof backup->image, "%s", folder_newest_backup(folder)->path);
    if (!ok && health_state(folder, folder->count - 1) < STATE_BROKEN && !job_has(job, NSCLONE_DRY_RUN))
        error_append(error, ". The backup itself is complete");
    /* The metrics would otherwise count as locked every image on which the passphrase was not tried. */
    if (ok && job->options->metrics != NULL && !folder->is_remote)
        return folder_open_the_rest(folder, error);
    return ok;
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
    metrics.is_tracked = copy->tracking.result.is_tracked;
    metrics.has_missed_writes = copy->tracking.result.has_missed_writes;
    if (metrics_write(job->options->metrics, &metrics, &metrics_error))
        return ok;
    if (ok)
        return fail(error, NSCLONE_FAILED, "the backup is complete, but its metrics are not: %s",
                    metrics_error.message);
    error_append(error, ". Besides: %s", metrics_error.message);
    return false;
}

static void report_tracking(struct nsclone_report *report, const struct tracking_result *tracking)
{
    if (!tracking->was_asked)
        return;
    report_boolean(report, "tracked", tracking->is_tracked);
    if (tracking->why_not.s[0] != '\0')
        report_text(report, "untracked_reason", tracking->why_not.s);
    report_number(report, "reread_bytes", tracking->reread_bytes);
    report_boolean(report, "missed_writes", tracking->has_missed_writes);
    report_boolean(report, "tracker_attached", tracking->is_attached);
}

static void report_backup(const struct job *job, const struct backup *backup)
{
    report_snapshot(job->report, &backup->snapshot);
    report_tracking(job->report, &backup->snapshot.copy.tracking.result);
    if (backup->needs_new_folder)
        report_boolean(job->report, "new_folder", backup->has_new_folder);
    if (backup->image[0] != '\0') {
        report_text(job->report, "image", backup->image);
        report_text(job->report, "kind", backup->is_full ? "full" : "incremental");
        report_boolean(job->report, "dry_run", job_has(job, NSCLONE_DRY_RUN));
    }
    report_pruning(job->report, &backup->pruning);
}

static bool backup(struct job *job, struct operands operands, struct error *error)
{
    const double began = now_seconds();
    struct backup backup = {.policy = backup_policy_of(job), .lock.fd = -1};
    struct metrics metrics = {.source = operands.first, .folder = operands.second};
    bool ok = take_snapshot(job, &backup, operands, error);

    ok = end_snapshot(&backup, ok, error);
    if (ok)
        ok = check_and_prune(job, &backup, error);
    if (backup.knows_folder) {
        health_save(&backup.folder);
        metrics.has_census = true;
        metrics.census = health_census(&backup.folder);
    }
    lock_release(&backup.lock);
    metrics.seconds = now_seconds() - began;
    if (job->options->metrics != NULL && !job_has(job, NSCLONE_DRY_RUN))
        ok = publish_metrics(job, &backup, metrics, ok, error);

    report_backup(job, &backup);
    prune_result_close(&backup.pruning);
    folder_close(&backup.folder);
    return ok;
}

enum nsclone_status nsclone_backup(const char *source, const char *folder,
                                   const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_BACKUP, backup, (struct operands){.first = source, .second = folder}, options,
                   report);
}
