#include "job/prune.h"

#include "job/retention.h"

#include <stdlib.h>

#define DAY_SECONDS UINT64_C(86400)
/* A smaller step back may be a time zone, and moves a backup by a day at most. */
#define STEP_BACK_SECONDS DAY_SECONDS
#define LEAP_SECONDS (400 * DAY_SECONDS)

#define NOTHING_PRUNED "nothing is pruned"

enum {
    LEAP_FACTOR = 10, /* times the interval before it */
    RUNS_TO_TRUST_A_LEAP = 7
};

static bool goes_by_time(const struct nsclone_options *options)
{
    return options->keep_daily != 0 || options->keep_weekly != 0 || options->keep_monthly != 0;
}

/* Sets `doubt` if the backups' times and their order disagree. */
static bool check_time_order(const struct folder *folder, struct error *doubt)
{
    const struct folder_entry *latest = NULL;

    for (size_t i = 0; i < folder->count; i++) {
        const struct folder_entry *entry = &folder->entries[i];

        if (entry->sequence == 0)
            continue;
        if (latest != NULL && entry->seconds + STEP_BACK_SECONDS < latest->seconds)
            return fail(
                doubt, NSCLONE_REFUSED,
                "%s was made after %s but is dated before it, so the clock was wrong for one of them, "
                "and " NOTHING_PRUNED ". To go on, set the clock, make a backup with "
                "--full-every 1, and move the misdated backups out of the folder, with the "
                "incrementals that rest on them; or prune by order, with --keep-last alone",
                entry->path, latest->name);
        if (latest == NULL || entry->seconds > latest->seconds)
            latest = entry;
    }
    return true;
}

/* A clock that has leapt ahead agrees with the order until it is set right, so a leap is doubted for a while.
 */
static bool check_no_leap(const struct folder *folder, struct error *doubt)
{
    for (size_t i = folder->count - 1; i > 0 && folder->count - i <= RUNS_TO_TRUST_A_LEAP; i--) {
        const struct folder_entry *entry = &folder->entries[i];
        const struct folder_entry *before = entry - 1;
        const uint64_t interval = entry->seconds - min_u64(before->seconds, entry->seconds);
        const uint64_t usual = i > 1 && before[-1].sequence != 0
                                   ? before->seconds - min_u64(before[-1].seconds, before->seconds)
                                   : 0;

        if (before->sequence != 0 && interval > LEAP_SECONDS && interval > LEAP_FACTOR * usual)
            return fail(doubt, NSCLONE_REFUSED,
                        "%s is dated %u days after the backup before it, so the clock may be wrong, "
                        "and " NOTHING_PRUNED
                        ". If the clock is right, pruning goes on once %d more backups have followed that "
                        "one; --keep-last alone prunes by order at once",
                        entry->path, (uint32_t)(interval / DAY_SECONDS), RUNS_TO_TRUST_A_LEAP);
    }
    return true;
}

static bool check_clock(const struct job *job, const struct folder *folder, struct error *doubt)
{
    return !goes_by_time(&job->task.options) ||
           (check_time_order(folder, doubt) && check_no_leap(folder, doubt));
}

static bool check_key(const struct folder *folder, struct error *doubt)
{
    const struct folder_entry *newest = &folder->entries[folder->count - 1];

    return newest->access != ENTRY_LOCKED || fail(doubt, NSCLONE_REFUSED,
                                                  "the given identity cannot open %s, so " NOTHING_PRUNED
                                                  "; check that --recipient is the public key of --identity",
                                                  newest->path);
}

/* The folder's count if all stay. */
static size_t first_to_go(const struct folder *folder, const char *const *reasons)
{
    size_t index = 0;

    while (index < folder->count && reasons[index] != NULL)
        index++;
    return index;
}

bool prune_is_due(struct job *job, const struct folder *folder, bool *is_due)
{
    const char **reasons = retention_decide(folder, &job->task.options, &job->error);
    struct error doubt;

    if (reasons == NULL)
        return false;
    *is_due = first_to_go(folder, reasons) < folder->count && check_clock(job, folder, &doubt);
    free(reasons);
    return true;
}

/* The newest first. A backup that is newer than one that goes may be the reason why that goes, so it is read
 * now, with its ancestors. An older one has to have been read once. Without a key, only the new backup can be
 * read. */
static bool check_what_stays(struct job *job, struct folder *folder, const char *const *reasons)
{
    const size_t first = first_to_go(folder, reasons);

    for (size_t i = folder->count; first < folder->count && i-- > 0;) {
        const bool counts =
            reasons[i] != NULL && folder->entries[i].sequence != 0 && health_state(folder, i) < STATE_LOCKED;

        for (size_t link = i; counts && link < folder->count; link = parent_of(folder, link)) {
            struct folder_entry *entry = &folder->entries[link];

            if ((i > first || entry->verdict != DATA_INTACT) && !scrub_whole(job, entry))
                return false;
        }
    }
    return true;
}

/* Newest first, so that no image outlives its parent. */
static bool remove_unkept(struct job *job, struct folder *folder, const char *const *reasons, bool is_held)
{
    size_t kept_count = 0;
    size_t pruned_count = 0;
    bool ok = true;

    for (size_t i = folder->count; ok && i-- > 0;) {
        struct folder_entry *entry = &folder->entries[i];

        if (reasons[i] != NULL || is_held) {
            report_text(job->report, key_of("kept", kept_count, "path").s, entry->path);
            report_text(job->report, key_of("kept", kept_count++, "reason").s,
                        reasons[i] != NULL ? reasons[i] : "pruning is held");
            continue;
        }
        ok = task_has(&job->task, NSCLONE_DRY_RUN) ||
             (task_tick(&job->task, &job->error) && folder_remove(job, folder, entry));
        if (ok) {
            report_text(job->report, key_of("pruned", pruned_count, "path").s, entry->path);
            report_text(job->report, key_of("pruned", pruned_count++, "reason").s,
                        "no rule keeps it, and no kept image needs it");
        }
    }
    report_number(job->report, "pruned_count", pruned_count);
    return ok;
}

/* Damage to an older backup holds this pruning alone, since the next run's rules pass that backup over. */
static bool check_before_removing(struct job *job, struct folder *folder, const char *const *reasons,
                                  bool *is_held)
{
    const size_t newest = folder->count - 1;

    if (check_what_stays(job, folder, reasons))
        return true;
    error_append(&job->error, ". So " NOTHING_PRUNED);
    *is_held = true;
    if (job->error.status == NSCLONE_CANCELLED || !folder->entries[newest].is_fresh ||
        health_state(folder, newest) >= STATE_BROKEN)
        return false;
    task_alert(&job->task, "%s", job->error.message);
    return true;
}

bool prune(struct job *job, struct folder *folder, bool *is_held)
{
    struct error doubt;
    bool is_due = false;

    *is_held = !check_key(folder, &doubt) || !check_clock(job, folder, &doubt);
    if (*is_held)
        task_alert(&job->task, "%s", doubt.message);
    if (!prune_is_due(job, folder, &is_due) || (is_due && !folder_unlock(job, folder)))
        return false;

    const char **reasons = retention_decide(folder, &job->task.options, &job->error);
    const bool removes = !*is_held && !task_has(&job->task, NSCLONE_DRY_RUN);
    const bool ok = reasons != NULL && (!removes || check_before_removing(job, folder, reasons, is_held)) &&
                    remove_unkept(job, folder, reasons, *is_held);

    report_boolean(job->report, "pruning_held", *is_held);
    free(reasons);
    return ok;
}
