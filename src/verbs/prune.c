/* nsclone prune DIR */
#include "api/facts.h"
#include "api/run.h"
#include "backup/destination.h"
#include "backup/health_file.h"

static bool prune_folder(struct job *job, struct folder_lock *lock, struct prune_result *result,
                         struct error *error)
{
    struct folder *folder = lock->folder;
    struct prune_settings settings = prune_settings_of(job);

    settings.merges_eagerly = job_has(job, NSCLONE_FORCE);
    if (!destination_read(lock, true, error))
        return false;
    if (folder_newest_backup(folder) == NULL)
        return fail(error, NSCLONE_REFUSED, "%s holds no backup", folder->path);

    const bool ok = prune(lock, &settings, result, error);

    health_save(folder);
    health_census(folder);
    return ok;
}

static bool run(struct job *job, struct operands operands, struct error *error)
{
    const struct prune_settings settings = prune_settings_of(job);
    CLEANUP(folder_close) struct folder folder = {0};
    CLEANUP(lock_release) struct folder_lock lock = {0};
    CLEANUP(prune_result_close) struct prune_result result = {0};
    bool exists = false;

    if (!retention_has_rules(&settings.keep))
        return fail(error, NSCLONE_USAGE, "prune needs a rule of what to keep, such as --keep-daily 7");
    if (!job_load_keys(job, error))
        return false;
    folder_init(&folder, &job->task, operands.first, folder_settings_of(job, operands.first));
    if (!destination_exists(&folder, &exists, error))
        return false;
    if (!exists)
        return fail(error, NSCLONE_REFUSED, "the folder %s does not exist", folder.path);

    const bool ok = destination_lock(&folder, &lock, error) && prune_folder(job, &lock, &result, error);

    report_text(job->report, "folder", folder.path);
    report_boolean(job->report, "dry_run", job_has(job, NSCLONE_DRY_RUN));
    report_pruning(job->report, &result);
    return ok;
}

enum nsclone_status nsclone_prune(const char *folder, const struct nsclone_options *options,
                                  struct nsclone_report **report)
{
    return job_run(VERB_PRUNE, run, (struct operands){.first = folder}, options, report);
}
