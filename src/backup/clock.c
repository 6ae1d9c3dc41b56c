#include "backup/clock.h"

#include "backup/lineage.h"

#include <inttypes.h>

#define DAY_SECONDS UINT64_C(86400)
/* A smaller step back may be a time zone, and moves a backup by a day at most. */
#define STEP_BACK_SECONDS DAY_SECONDS
#define LEAP_SECONDS (400 * DAY_SECONDS)
#define SHORTEST_LEAP_SECONDS (27 * DAY_SECONDS) /* less than a wrong month */

enum {
    LEAP_FACTOR = 10, /* a leap is at least so many times as long as the interval before it */
    RUNS_TO_TRUST_A_LEAP = 7
};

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

/* The time from the previous run to the run of this backup, or 0 if unknown. Where pruning has left a gap, it
 * is the mean over the gap. */
static uint64_t interval_before(const struct folder *folder, size_t index)
{
    const struct folder_entry *entry = &folder->entries[index];
    const struct folder_entry *before = index > 0 ? entry - 1 : entry;

    if (before->sequence == 0 || before->sequence == entry->sequence || before->seconds > entry->seconds)
        return 0;
    return (entry->seconds - before->seconds) / (entry->sequence - before->sequence);
}

/* One misdated backup takes one place from a rule that counts periods, but all places from --keep-within. So
 * that rule makes a shorter interval suspect, if there is an earlier one to compare it with. */
static uint64_t longest_trusted_interval(const struct folder *folder, const struct retention_rules *keep,
                                         size_t index)
{
    if (keep->within_seconds == 0 || interval_before(folder, index - 1) == 0)
        return LEAP_SECONDS;
    return min_u64(max_u64(keep->within_seconds, SHORTEST_LEAP_SECONDS), LEAP_SECONDS);
}

/* A clock that has leapt ahead contradicts the order of the backups only once it is set right. So a long
 * interval holds pruning for the next few runs. */
static bool check_no_leap(const struct folder *folder, const struct retention_rules *keep,
                          struct error *doubt)
{
    for (size_t i = folder->count - 1; i > 0 && folder->count - i <= RUNS_TO_TRUST_A_LEAP; i--) {
        const struct folder_entry *entry = &folder->entries[i];
        const uint64_t interval = interval_before(folder, i);

        if (interval > longest_trusted_interval(folder, keep, i) &&
            interval > LEAP_FACTOR * interval_before(folder, i - 1))
            return fail(doubt, NSCLONE_REFUSED,
                        "%s is dated %u days after the backup before it, so the clock may be wrong, "
                        "and " NOTHING_PRUNED
                        ". If the clock is right, pruning goes on once %d more backups have followed that "
                        "one; --keep-last alone prunes by order at once",
                        entry->path, (uint32_t)(interval / DAY_SECONDS), RUNS_TO_TRUST_A_LEAP);
    }
    return true;
}

bool check_order(const struct folder *folder, const struct retention_rules *keep, struct error *doubt)
{
    const uint64_t repeated = folder_find_fork(folder);

    if (repeated != 0)
        return fail(doubt, NSCLONE_REFUSED,
                    "%s has two backups with the number %" PRIu64
                    ", and its highest number is not its latest backup, so " NOTHING_PRUNED
                    ". Move the backups of the abandoned history out of the folder",
                    folder->path, repeated);
    if (!retention_needs_clock(keep))
        return true;
    return check_time_order(folder, doubt) && check_no_leap(folder, keep, doubt);
}
