#include "backup/choose_point.h"

#include "backup/health.h"
#include "backup/lineage.h"
#include "image/point.h"

#include <inttypes.h>

/* Without a time, the serial numbers decide, whatever the clock did. */
static bool is_newer(const struct folder *folder, struct point_wish wish, size_t a, size_t b)
{
    const uint64_t a_seconds = folder->entries[a].seconds;
    const uint64_t b_seconds = folder->entries[b].seconds;

    return wish.has_time && a_seconds != b_seconds ? a_seconds > b_seconds : a > b;
}

static bool fits(const struct folder_entry *entry, struct point_wish wish)
{
    return entry->sequence != 0 && (!wish.has_time || entry->seconds <= wish.latest_seconds);
}

/* The newest backup that fits and is in no worse state than `worst`; the folder's count if there is none. */
static size_t find_newest(const struct folder *folder, struct point_wish wish, enum image_state worst)
{
    size_t newest = folder->count;

    for (size_t i = 0; i < folder->count; i++) {
        if (fits(&folder->entries[i], wish) && health_state(folder, i) <= worst &&
            (newest == folder->count || is_newer(folder, wish, i, newest)))
            newest = i;
    }
    return newest;
}

static void explain_none(const struct folder *folder, struct point_wish wish, struct error *error)
{
    const size_t newest = find_newest(folder, wish, STATE_DAMAGED);
    uint64_t oldest_seconds = UINT64_MAX;

    for (size_t i = 0; i < folder->count; i++) {
        if (folder->entries[i].sequence != 0)
            oldest_seconds = min_u64(oldest_seconds, folder->entries[i].seconds);
    }
    if (newest < folder->count) {
        health_explain(folder, newest, error);
        error_append(error,
                     ", and no earlier backup can be restored either; --salvage restores what is intact");
    } else if (oldest_seconds != UINT64_MAX) {
        error_set(error, NSCLONE_REFUSED, "%s has no backup from %s or before; its oldest is from %s",
                  folder->path, text_time(wish.latest_seconds).s, text_time(oldest_seconds).s);
    } else {
        error_set(error, NSCLONE_REFUSED,
                  "%s is a directory that holds no backup; to restore another image in it, give that image's "
                  "name, which `nsclone list` shows",
                  folder->path);
    }
}

/* A locked backup is chosen too. The lack of its key then ends the job, instead of restoring an older disk.
 * One that lacks blocks is the last resort. */
const struct folder_entry *choose_point(const struct folder *folder, struct point_wish wish,
                                        struct error *error)
{
    const uint64_t repeated = folder_find_fork(folder);

    if (repeated != 0 && !wish.has_time) {
        task_alert(folder->task,
                   "%s has two backups with the number %" PRIu64
                   ", so the times decide which backup is the newest",
                   folder->path, repeated);
        wish.has_time = true;
        wish.latest_seconds = UINT64_MAX;
    }

    size_t chosen = find_newest(folder, wish, wish.accepts_damage ? STATE_DAMAGED : STATE_LOCKED);

    if (chosen == folder->count)
        chosen = find_newest(folder, wish, STATE_PARTIAL);
    if (chosen == folder->count) {
        explain_none(folder, wish, error);
        return NULL;
    }
    for (size_t i = 0; i < folder->count; i++) {
        const struct folder_entry *entry = &folder->entries[i];

        if (fits(entry, wish) && is_newer(folder, wish, i, chosen) &&
            !point_has_name(folder->entries[chosen].name, entry->name) &&
            !point_has_name(entry->name, folder->entries[chosen].name))
            task_alert(folder->task, "the newer backup %s is passed over, since it is %s", entry->path,
                       health_state_name(health_state(folder, i)));
    }
    return &folder->entries[chosen];
}
