#include "base/newfile.h"
#include "device/mounts.h"
#include "image/crc32c.h"
#include "job/metrics.h"
#include "job/retention.h"
#include "job/snapshot.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct backup {
    struct snapshot snapshot;
    struct folder folder;
    struct source_tag tag;
    uint64_t newest_seconds;
};

static bool make_folder(struct job *job, const struct device *source, const char *path)
{
    char trimmed[PATH_MAX];
    struct newfile place = {0};

    snprintf(trimmed, sizeof trimmed, "%s", path);
    for (size_t length = strlen(trimmed); length > 1 && trimmed[length - 1] == '/';)
        trimmed[--length] = '\0';
    if (!newfile_plan(&place, trimmed, &job->error))
        return false;
    if (holds_file(&source->status, AT_FDCWD, place.directory))
        return fail(&job->error, NSCLONE_REFUSED,
                    "%s would be stored on %s itself, and be lost with it; back up elsewhere", path,
                    source->name);
    if (task_has(&job->task, NSCLONE_DRY_RUN))
        return true;

    const int above = open(place.directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    const bool ok =
        (above >= 0 && (mkdir(place.path, 0700) == 0 || errno == EEXIST) && sync_directory(above)) ||
        fail(&job->error, NSCLONE_REFUSED, "cannot create the folder %s: %m", path);

    if (above >= 0)
        close(above);
    return ok;
}

static struct folder_entry *newest_backup(const struct folder *folder)
{
    return folder->count > 0 && folder->entries[folder->count - 1].sequence != 0
               ? &folder->entries[folder->count - 1]
               : NULL;
}

static bool check_folder(struct job *job, struct backup *backup)
{
    const struct folder_entry *newest = newest_backup(&backup->folder);
    const char *path = backup->folder.path;

    if (newest == NULL)
        return true;
    if (same_source(newest->tag, backup->tag))
        backup->newest_seconds = newest->seconds;
    if (newest->is_encrypted && !keys_encrypt(job->keys))
        return fail(&job->error, NSCLONE_REFUSED,
                    "the backups in %s are encrypted, and this one would be in the clear; give --recipient "
                    "or --passphrase-file, or use another folder",
                    path);

    /* Not even with --force, which a crontab may hold for the sake of the source. */
    return same_source(newest->tag, backup->tag) ||
           fail(&job->error, NSCLONE_REFUSED,
                "%s holds the backups of another source than %s; use a folder for each", path,
                backup->snapshot.copy.source.device->name);
}

/* Reads all of a file and checks its frames, without expanding them. So each backup is checked once, by the
 * next. */
static bool check_frames(struct job *job, const char *path)
{
    struct playback playback = {0};
    struct batch *batch = allocate(1, sizeof *batch, &job->error);
    bool more = true;

    if (batch != NULL)
        batch->coded = allocate(1, BATCH_CODED_BYTES, &job->error);

    bool ok = batch != NULL && batch->coded != NULL && playback_open(job, &playback, path, NULL, VIEW_FILE);

    while (ok && (ok = decoder_has_more(playback.decoder, &more, &job->error)) && more)
        ok = decoder_next(playback.decoder, batch, true, &job->error) &&
             (crc32c(batch->coded, batch_coded_bytes(batch)) == batch->coded_crc ||
              format_damaged(&job->error, path, batch->image_position, "a record's data fails its checksum"));
    ok = ok && decoder_finish(playback.decoder, &job->error);

    playback_close(&playback);
    if (batch != NULL)
        free(batch->coded);
    free(batch);
    return ok;
}

/* Marks it if it is damaged. One that cannot be opened for want of a key is not held against it. */
static bool check_entry(struct job *job, struct folder_entry *entry)
{
    if (check_frames(job, entry->path))
        return true;
    if (job->error.status == NSCLONE_DAMAGED && !task_has(&job->task, NSCLONE_DRY_RUN))
        folder_mark_damaged(entry);
    else if (job->error.status == NSCLONE_DAMAGED)
        entry->state = ENTRY_DAMAGED;
    return entry->is_encrypted && job->error.status == NSCLONE_REFUSED;
}

static bool can_go_on(struct job *job, struct backup *backup, struct folder_entry *newest)
{
    const struct folder *folder = &backup->folder;
    struct parent *parent = &backup->snapshot.parent;
    struct image_header header = {0};
    size_t length = 0;

    if (!check_entry(job, newest))
        return false;
    for (size_t i = folder->count - 1; i < folder->count && length < CHAIN_IMAGES_MAX;
         i = parent_of(folder, i), length++) {
        if (folder->entries[i].state == ENTRY_DAMAGED)
            return fail(&job->error, NSCLONE_DAMAGED, "%s is damaged", folder->entries[i].path);
    }
    if (length >= job->task.options.full_every || newest->is_encrypted != keys_encrypt(job->keys))
        return true;

    copy_describe(job, &backup->snapshot.copy, &header);
    return parent_open(job, parent, newest->path) && parent_adopt(job, parent, &header) &&
           (!parent_has_other_keys(job, parent) ||
            fail(&job->error, NSCLONE_REFUSED, "%s has other recipients", newest->path)) &&
           playback_check_tables(job, &parent->playback);
}

/* Leaves the parent open if the backup can be an incremental. Whatever is wrong with the earlier ones, a full
 * one is still worth having. */
static bool choose_parent(struct job *job, struct backup *backup)
{
    struct folder_entry *newest = newest_backup(&backup->folder);

    if (newest == NULL || can_go_on(job, backup, newest))
        return true;

    parent_close(&backup->snapshot.parent);
    if (job->error.status == NSCLONE_CANCELLED)
        return false;
    task_note(&job->task, NSCLONE_NOTE_WARNING, "%s; making a full backup", job->error.message);
    return true;
}

static bool lock_folder(struct job *job, struct folder *folder, const char *path)
{
    return folder_open(job, folder, path) && folder_lock(job, folder);
}

/* The lock comes first, since an overlapping run would hold the source too. A new folder waits for a sound
 * source. */
static bool open_both(struct job *job, struct backup *backup, const char *source, const char *path)
{
    struct copy *copy = &backup->snapshot.copy;
    struct folder *folder = &backup->folder;
    const bool is_new = access(path, F_OK) != 0 && errno == ENOENT;

    if ((!is_new && !lock_folder(job, folder, path)) || !copy_open(job, copy, source) ||
        !source_tag_of(job, copy->source.device, &backup->tag) ||
        (is_new && !make_folder(job, copy->source.device, path)))
        return false;
    if (is_new && task_has(&job->task, NSCLONE_DRY_RUN)) {
        *folder = (struct folder){.path = path, .fd = -1};
        return true;
    }
    if ((is_new && !lock_folder(job, folder, path)) || !folder_read(job, folder, false) ||
        !check_folder(job, backup))
        return false;
    if (!task_has(&job->task, NSCLONE_DRY_RUN))
        folder_clear_leftovers(job, folder);
    return true;
}

static bool take_snapshot(struct job *job, struct backup *backup, struct operands operands)
{
    struct snapshot *snapshot = &backup->snapshot;

    if (!job_load_keys(job) || !open_both(job, backup, operands.first, operands.second) ||
        !choose_parent(job, backup))
        return false;

    const bool is_full = snapshot->parent.playback.chain == NULL;
    const struct folder_entry *entry = folder_add_backup(
        job, &backup->folder, backup->tag, is_full ? NULL : newest_backup(&backup->folder)->name);

    if (entry == NULL)
        return false;
    report_text(job->report, "image", entry->path);
    report_text(job->report, "kind", is_full ? "full" : "incremental");
    report_boolean(job->report, "dry_run", task_has(&job->task, NSCLONE_DRY_RUN));
    return backup->folder.fd < 0 || snapshot_run(job, snapshot, entry->path);
}

/* Before anything goes, the new backup and all that it rests on are read once more. */
static bool check_before_pruning(struct job *job, const struct folder *folder, const char **reasons)
{
    bool prunes = false;

    for (size_t i = 0; i < folder->count; i++)
        prunes = prunes || reasons[i] == NULL;
    for (size_t i = folder->count - 1; prunes && i < folder->count; i = parent_of(folder, i)) {
        if (!check_entry(job, &folder->entries[i])) {
            error_append(&job->error, ". The new backup needs it, so nothing was pruned");
            return false;
        }
    }
    return true;
}

/* Newest first, so that no image outlives its parent. */
static bool prune(struct job *job, const struct folder *folder)
{
    const char **reasons = retention_decide(folder, &job->task.options, &job->error);
    size_t counts[2] = {0};
    bool ok = reasons != NULL &&
              (task_has(&job->task, NSCLONE_DRY_RUN) || check_before_pruning(job, folder, reasons));

    for (size_t i = folder->count; ok && i-- > 0;) {
        const bool kept = reasons[i] != NULL;
        const char *list = kept ? "kept" : "pruned";

        ok = kept || task_has(&job->task, NSCLONE_DRY_RUN) ||
             (task_tick(&job->task, &job->error) && folder_remove(job, folder, &folder->entries[i]));
        if (ok) {
            report_text(job->report, key_of(list, counts[kept], "path").s, folder->entries[i].path);
            report_text(job->report, key_of(list, counts[kept]++, "reason").s,
                        reasons[i] != NULL ? reasons[i] : "no rule keeps it, and no kept image needs it");
        }
    }
    report_number(job->report, "pruned_count", counts[false]);
    free(reasons);
    return ok;
}

static bool publish_metrics(struct job *job, struct metrics metrics, bool ok)
{
    struct error error;

    metrics.status = ok ? NSCLONE_OK : job->error.status;
    if (ok && job->lost_bytes != 0)
        metrics.status = NSCLONE_PARTIAL;
    if (job->task.options.metrics == NULL || task_has(&job->task, NSCLONE_DRY_RUN) ||
        metrics_write(job, job->task.options.metrics, metrics, &error))
        return ok;

    if (ok)
        error_set(&job->error, NSCLONE_FAILED, "the backup is complete, but its metrics are not: %s",
                  error.message);
    else
        error_append(&job->error, ". Besides: %s", error.message);
    return false;
}

/* An image with lost blocks displaces no earlier one. */
static bool backup(struct job *job, struct operands operands)
{
    const double began = now_seconds();
    struct backup backup = {0};
    const bool taken = snapshot_close(job, &backup.snapshot, take_snapshot(job, &backup, operands));
    const bool ok = taken && (job->lost_bytes != 0 || prune(job, &backup.folder));
    const struct metrics metrics = {
        .source = operands.first,
        .folder = operands.second,
        .seconds = now_seconds() - began,
        .newest_seconds = backup.newest_seconds,
    };
    const bool published = publish_metrics(job, metrics, ok);

    folder_close(&backup.folder);
    return published;
}

enum nsclone_status nsclone_backup(const char *source, const char *folder,
                                   const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_BACKUP, backup, (struct operands){source, folder}, options, report);
}
