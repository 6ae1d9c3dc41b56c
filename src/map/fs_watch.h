/* Keeps a live copy right where free space was read from the disk, and not from the kernel.
 *
 * Somebody unseen, such as a virtual machine, may be using that file system. It may have written blocks
 * before the copy began, and record them as used only later. The tracker does not have those blocks, but it
 * does see the later write. So each rule has "triggers", and a write to one of them makes the copy read the
 * rule's "dependents". */
#pragma once

#include "map/map.h"

/* Starts zeroed. */
struct fs_watch {
    struct watched_range {
        struct range range;
        size_t rule;
        bool is_voided; /* a dependent whose rule was triggered, and that is yet to be read */
    } * triggers, *dependents;
    size_t trigger_count;
    size_t dependent_count;
    size_t rule_count;
};

/* The next two add to the rule that was begun last. No trigger may overlap another. */
void fs_watch_begin_rule(struct fs_watch *watch);
bool fs_watch_add_trigger(struct fs_watch *watch, struct range range, struct error *error) MUST_CHECK;
bool fs_watch_add_dependent(struct fs_watch *watch, struct range range, struct error *error) MUST_CHECK;

/* Uses `changes` up, and lists its ranges in `changed`. Voids the dependents of the rules that they trigger.
 * There must be a trigger. */
bool fs_watch_check(struct fs_watch *watch, struct map *changes, struct extent_list *changed,
                    struct error *error) MUST_CHECK;

bool fs_watch_has_voided(const struct fs_watch *watch);
/* Lists the voided dependents, ascending. None is listed twice. */
bool fs_watch_take_voided(struct fs_watch *watch, struct extent_list *voided, struct error *error) MUST_CHECK;

void fs_watch_close(struct fs_watch *watch);
