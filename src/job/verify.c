#include "job/compare.h"
#include "job/folder.h"

#include <string.h>

static bool check_file(struct job *job, const char *path)
{
    struct playback playback = {0};
    const bool ok = playback_open(job, &playback, path, NULL, VIEW_FILE) && check_image(job, &playback);

    playback_close(&playback);
    return ok;
}

/* Merging passes over what later layers replace, so each file is also checked alone. */
static bool check_files(struct job *job, const struct chain *chain)
{
    for (size_t i = 0; i < chain->image_count; i++) {
        if (!check_file(job, chain->images[i].path))
            return false;
    }
    return true;
}

static bool check(struct job *job, struct playback *playback, struct source *source, const char *against)
{
    if (against != NULL) {
        report_text(job->report, "against", against);
        if (!source_open(job, source, against, false))
            return false;
        warn_of_container(&job->task, source->container, against);
        report_text(job->report, "io", io_name(source->device->io));
    }
    if (against != NULL && playback->header->map == NSCLONE_MAP_FS && playback->chain == NULL &&
        input_size(playback->input) != BYTES_UNKNOWN && !playback_merge(job, playback, NULL))
        return false;
    if (playback->chain != NULL && !check_files(job, playback->chain))
        return false;
    if (against != NULL)
        return compare_image(job, playback, source->device) && source_check_unchanged(job, source);
    return playback->chain != NULL ? playback_check_tables(job, playback) : check_image(job, playback);
}

static bool verify_image(struct job *job, struct operands operands)
{
    struct playback playback = {0};
    struct source source = {0};
    const bool ok = playback_open(job, &playback, operands.first, NULL,
                                  operands.second != NULL ? VIEW_IN_ORDER : VIEW_DISK) &&
                    check(job, &playback, &source, operands.second);

    if (ok)
        playback_report(job, &playback);
    if (ok && operands.second == NULL && playback.disk_bytes[EXTENT_UNREADABLE] != 0)
        task_alert(&job->task,
                   "the image lacks blocks that were unreadable in its source; info --extents lists them");
    playback_close(&playback);
    source_close(&source);
    return ok;
}

static bool check_member(struct job *job, struct operands operands)
{
    return check_file(job, operands.first);
}

/* Its ancestors' data has its own turn. */
static bool check_member_chain(struct job *job, struct operands operands)
{
    struct playback playback = {0};
    const bool ok = playback_open(job, &playback, operands.first, NULL, VIEW_DISK) &&
                    (playback.chain == NULL || playback_check_tables(job, &playback));

    playback_close(&playback);
    return ok;
}

/* In jobs of their own, since a failure stops a job's task for good. The next backup heeds the mark. */
static bool verify_member(struct job *job, const struct folder *folder, size_t index, struct error *error)
{
    struct folder_entry *entry = &folder->entries[index];
    const struct operands operands = {entry->path, NULL};
    const size_t parent = parent_of(folder, index);

    if (!job_run_within(job, check_member, operands, error)) {
        if (error->status == NSCLONE_DAMAGED)
            folder_mark_damaged(entry);
        return false;
    }
    folder_mark_intact(entry);

    const bool ok = job_run_within(job, check_member_chain, operands, error) &&
                    (parent >= index || folder->entries[parent].state != ENTRY_DAMAGED ||
                     fail(error, NSCLONE_DAMAGED, "%s rests on %s, which is damaged", entry->path,
                          folder->entries[parent].name));

    if (!ok && error->status == NSCLONE_DAMAGED)
        entry->state = ENTRY_DAMAGED;
    return ok;
}

static bool verify_entries(struct job *job, const struct folder *folder)
{
    struct error first = {0};
    size_t failed = 0;

    for (size_t i = 0; i < folder->count; i++) {
        const char *path = folder->entries[i].path;
        struct error error;

        report_text(job->report, key_of("images", i, "path").s, path);

        const bool ok = verify_member(job, folder, i, &error);

        report_boolean(job->report, key_of("images", i, "intact").s, ok);
        if (!task_tick(&job->task, &job->error))
            return false;
        if (ok)
            continue;
        report_text(job->report, key_of("images", i, "error").s, error.message);
        task_note(&job->task, NSCLONE_NOTE_WARNING, "%s", error.message);
        if (failed++ == 0 || (first.status != NSCLONE_DAMAGED && error.status == NSCLONE_DAMAGED))
            first = error;
    }
    report_number(job->report, "image_count", folder->count);
    if (folder->count == 0)
        return fail(&job->error, NSCLONE_REFUSED, "%s holds no image", folder->path);
    return failed == 0 ||
           fail(&job->error, first.status, "%zu of the %zu images in %s failed; one is this: %.3000s", failed,
                folder->count, folder->path, first.message);
}

static bool verify(struct job *job, struct operands operands)
{
    struct folder folder = {0};
    struct stat status;

    report_text(job->report, "image", operands.first);
    if (strcmp(operands.first, "-") == 0 || stat(operands.first, &status) != 0 || !S_ISDIR(status.st_mode))
        return verify_image(job, operands);
    if (operands.second != NULL || job->task.options.parent != NULL)
        return fail(&job->error, NSCLONE_USAGE, "--against and --parent need one image, not a folder");

    const bool ok = job_load_keys(job) && folder_open(job, &folder, operands.first) &&
                    folder_read(job, &folder, true) && verify_entries(job, &folder);

    folder_close(&folder);
    return ok;
}

enum nsclone_status nsclone_verify(const char *image, const char *against,
                                   const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_VERIFY, verify, (struct operands){image, against}, options, report);
}
