#include "map/fs_watch.h"

void fs_watch_begin_rule(struct fs_watch *watch)
{
    watch->rule_count++;
}

static bool fill_in(struct watched_range *added, const struct fs_watch *watch, struct range range)
{
    if (added != NULL)
        *added = (struct watched_range){.range = range, .rule = watch->rule_count - 1};
    return added != NULL;
}

bool fs_watch_add_trigger(struct fs_watch *watch, struct range range, struct error *error)
{
    return fill_in(APPEND(watch->triggers, watch->trigger_count, error), watch, range);
}

bool fs_watch_add_dependent(struct fs_watch *watch, struct range range, struct error *error)
{
    return fill_in(APPEND(watch->dependents, watch->dependent_count, error), watch, range);
}

static bool find_triggered(const struct fs_watch *watch, struct map *changes, struct extent_list *changed,
                           bool *is_triggered, struct error *error)
{
    const struct watched_range *end = watch->triggers + watch->trigger_count;
    const struct watched_range *first = watch->triggers;
    struct range range;

    while (map_next(changes, &range, error)) {
        if (range.start == range.end)
            return true;
        if (!extent_list_add(changed, (struct listed_extent){range.start, range.end, EXTENT_DATA}, error))
            return false;
        while (first < end && first->range.end <= range.start)
            first++;
        for (const struct watched_range *trigger = first; trigger < end && trigger->range.start < range.end;
             trigger++)
            is_triggered[trigger->rule] |= ranges_overlap(trigger->range, range);
    }
    return false;
}

bool fs_watch_check(struct fs_watch *watch, struct map *changes, struct extent_list *changed,
                    struct error *error)
{
    CLEANUP(freep) bool *is_triggered = allocate(watch->rule_count, sizeof *is_triggered, error);

    if (is_triggered == NULL)
        return false;
    qsort(watch->triggers, watch->trigger_count, sizeof *watch->triggers, compare_range_starts);
    if (!find_triggered(watch, changes, changed, is_triggered, error))
        return false;
    for (size_t i = 0; i < watch->dependent_count; i++)
        watch->dependents[i].is_voided |= is_triggered[watch->dependents[i].rule];
    return true;
}

bool fs_watch_has_voided(const struct fs_watch *watch)
{
    for (size_t i = 0; i < watch->dependent_count; i++) {
        if (watch->dependents[i].is_voided)
            return true;
    }
    return false;
}

/* Dependents may overlap. */
bool fs_watch_take_voided(struct fs_watch *watch, struct extent_list *voided, struct error *error)
{
    uint64_t reached = 0;
    size_t kept = 0;

    qsort(watch->dependents, watch->dependent_count, sizeof *watch->dependents, compare_range_starts);
    for (size_t i = 0; i < watch->dependent_count; i++) {
        const struct watched_range dependent = watch->dependents[i];
        const struct listed_extent rest = {max_u64(dependent.range.start, reached), dependent.range.end,
                                           EXTENT_DATA};

        if (!dependent.is_voided)
            watch->dependents[kept++] = dependent;
        if (!dependent.is_voided || rest.start >= rest.end)
            continue;
        reached = rest.end;
        if (!extent_list_add(voided, rest, error))
            return false;
    }
    watch->dependent_count = kept;
    return true;
}

void fs_watch_close(struct fs_watch *watch)
{
    free(watch->triggers);
    free(watch->dependents);
    *watch = (struct fs_watch){0};
}
