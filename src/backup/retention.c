#include "backup/retention.h"

#include "backup/lineage.h"

#include <assert.h>
#include <string.h>
#include <time.h>

/* The hour that the end of summer time repeats is two periods. */
static const struct {
    const char *reason;
    const char *format; /* for strftime */
} periods[PERIODS] = {
    [PERIOD_HOUR] = {"hourly", "%Y-%j %H%z"}, [PERIOD_DAY] = {"daily", "%Y-%j"},
    [PERIOD_WEEK] = {"weekly", "%G-%V"},      [PERIOD_MONTH] = {"monthly", "%Y-%m"},
    [PERIOD_YEAR] = {"yearly", "%Y"},
};

/* The entries to which the rules apply. */
struct candidates {
    const struct folder *folder;
    struct decision *decisions;
    size_t *indexes; /* newest first */
    size_t count;
};

uint32_t retention_top_tier(const struct retention_rules *keep)
{
    uint32_t tier = PERIODS;

    while (tier > 0 && keep->periods[tier - 1] == 0)
        tier--;
    return tier;
}

bool retention_needs_clock(const struct retention_rules *keep)
{
    return keep->within_seconds != 0 || retention_top_tier(keep) != 0;
}

bool retention_has_rules(const struct retention_rules *keep)
{
    return keep->last != 0 || retention_needs_clock(keep);
}

/* The other entries stay, and get their reasons. */
static void find_candidates(struct candidates *candidates)
{
    const struct folder *folder = candidates->folder;
    struct source_tag tag = folder->entries[folder->count - 1].tag;

    for (size_t i = folder->count; i-- > 0;) {
        const struct folder_entry *entry = &folder->entries[i];
        struct decision *decision = &candidates->decisions[i];

        if (entry->sequence == 0 ||
            !(same_source(entry->tag, tag) || folder_had_source(folder, entry->tag))) {
            decision->reason = "it is not a backup of this source";
            continue;
        }
        tag = entry->tag;

        const enum image_state state = health_state(folder, i);

        if (state >= STATE_PARTIAL)
            decision->reason = "it is damaged or incomplete, so it is left to you";
        else if (state == STATE_LOCKED && folder->keys_were_tried)
            decision->reason = "the given key does not open it, so it is left to you";
        else
            candidates->indexes[candidates->count++] = i;
    }
}

/* The first reason stands. */
static void keep_candidate(const struct candidates *candidates, size_t rank, const char *reason)
{
    struct decision *decision = &candidates->decisions[candidates->indexes[rank]];

    if (decision->reason == NULL)
        decision->reason = reason;
}

static uint64_t seconds_of(const struct candidates *candidates, size_t rank)
{
    return candidates->folder->entries[candidates->indexes[rank]].seconds;
}

static struct text period_of(uint64_t seconds, enum period period)
{
    const time_t moment = (time_t)seconds;
    struct text text = {""};
    struct tm local;

#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wformat-nonliteral"
    if (localtime_r(&moment, &local) != NULL)
        strftime(text.s, sizeof text.s, periods[period].format, &local);
#pragma GCC diagnostic pop
    return text;
}

/* As in restic, each rule keeps the newest backup of each of its latest periods that have one, whatever the
 * others keep. The newest backup of all gets no tier, since its periods have not ended. */
static void keep_periods(const struct candidates *candidates, enum period period, uint32_t count)
{
    struct text later = {""};
    uint64_t found = 0;

    for (size_t rank = 0; rank < candidates->count; rank++) {
        const struct text own = period_of(seconds_of(candidates, rank), period);

        if (own.s[0] != '\0' && strcmp(own.s, later.s) == 0)
            continue;
        later = own;
        if (found++ < count)
            keep_candidate(candidates, rank, periods[period].reason);
        if (rank > 0)
            candidates->decisions[candidates->indexes[rank]].tier = period + 1;
    }
}

static int newest_first(const void *left, const void *right, void *folder)
{
    const struct folder_entry *a = &((const struct folder *)folder)->entries[*(const size_t *)left];
    const struct folder_entry *b = &((const struct folder *)folder)->entries[*(const size_t *)right];

    if (a->seconds != b->seconds)
        return a->seconds < b->seconds ? 1 : -1;
    return (a < b) - (a > b);
}

/* --keep-last goes by serial number, and the other rules by time. The two orders differ once the clock has
 * stepped back. */
static void apply_rules(struct candidates *candidates, const struct retention_rules *keep)
{
    for (size_t rank = 0; rank < candidates->count; rank++) {
        if (!retention_has_rules(keep))
            keep_candidate(candidates, rank, "no rule was given");
        else if (rank < keep->last)
            keep_candidate(candidates, rank, "last");
    }
    qsort_r(candidates->indexes, candidates->count, sizeof *candidates->indexes, newest_first,
            (void *)candidates->folder);

    for (size_t rank = 0; keep->within_seconds != 0 && rank < candidates->count; rank++) {
        if (seconds_of(candidates, 0) - seconds_of(candidates, rank) <= keep->within_seconds)
            keep_candidate(candidates, rank, "within");
    }
    tzset();
    for (enum period period = 0; period < PERIODS; period++) {
        if (keep->periods[period] != 0)
            keep_periods(candidates, period, keep->periods[period]);
    }
}

/* `pending` has room for every entry. */
static void keep_ancestors(const struct folder *folder, struct decision *decisions, size_t *pending)
{
    size_t count = 0;

    for (size_t i = 0; i < folder->count; i++) {
        decisions[i].is_dropped = decisions[i].reason == NULL;
        if (decisions[i].reason != NULL)
            pending[count++] = i;
    }
    while (count > 0) {
        const size_t index = pending[--count];
        const struct folder_entry *child = &folder->entries[index];

        /* The missing parent may turn up, as after an unfinished rsync. */
        if (child->sequence != 0 && !child->is_full && index > 0 &&
            parent_of(folder, index) == folder->count) {
            decisions[index - 1].is_dropped = false;
            if (decisions[index - 1].reason == NULL) {
                decisions[index - 1].reason = "an image whose parent is missing may need it";
                pending[count++] = index - 1;
            }
        }

        for (size_t i = 0; i < folder->count; i++) {
            if (decisions[i].reason == NULL && may_be_parent(&folder->entries[i], child)) {
                decisions[i].reason = child->sequence == 0 && child->access != ENTRY_READ
                                          ? "an image that cannot be read may need it"
                                          : "a kept image needs it";
                pending[count++] = i;
            }
        }
    }
}

struct decision *retention_decide(const struct folder *folder, const struct retention_rules *keep,
                                  struct error *error)
{
    assert(folder_newest_backup(folder) != NULL);

    CLEANUP(freep) size_t *indexes = allocate(folder->count, sizeof *indexes, error);
    struct decision *decisions = indexes != NULL ? allocate(folder->count, sizeof *decisions, error) : NULL;
    struct candidates candidates = {folder, decisions, indexes, 0};

    if (decisions == NULL)
        return NULL;
    find_candidates(&candidates);
    apply_rules(&candidates, keep);
    if (decisions[folder->count - 1].reason == NULL)
        decisions[folder->count - 1].reason = "it is the newest";
    keep_ancestors(folder, decisions, indexes);
    return decisions;
}
