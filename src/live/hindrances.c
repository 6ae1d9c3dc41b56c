#include "live/hindrances.h"

#include "device/changes.h"
#include "device/members.h"
#include "device/openers.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static bool has_hook(const struct live *live)
{
    return live->settings.on_pause != NULL;
}

/* True the first time for each device. */
static bool is_news(struct live *live, dev_t device)
{
    for (size_t i = 0; i < live->warned_count; i++) {
        if (live->warned[i] == device)
            return false;
    }
    if (live->warned_count < COUNT_OF(live->warned))
        live->warned[live->warned_count++] = device;
    return true;
}

static enum claim ask_for_claim(const struct live *live)
{
    const struct device *device = live->source->device;

    if (live->claim >= 0 || !S_ISBLK(device->status.st_mode))
        return CLAIM_NONE_BY_OTHERS;

    const int fd = reopen_exclusive(device->fd);

    if (fd < 0)
        return CLAIM_BY_OTHERS;
    close(fd);
    return CLAIM_NONE_BY_OTHERS;
}

bool hindrances_look(struct live *live, struct error *error)
{
    const struct device *device = live->source->device;

    freezer_release(live->freezer);
    free(live->users);
    live->users = users_find(&device->status, ask_for_claim(live), error);
    if (live->users == NULL)
        return false;
    if (live->users->incomplete)
        return fail(error, passes_failure_status(live->passes),
                    "%s holds too many file systems to freeze them all", device->name);
    freezer_open(live->freezer, live->users);
    live->freezable_count = freezer_count_freezable(live->freezer);
    live->idle_freeze_seconds = forecast_idle_freeze_seconds(&live->forecast, live->freezable_count);
    return true;
}

/* The server of a FUSE file system has its device open for writing. A user that is no visible mount may be
 * one too. */
static bool may_have_server(const struct users *users, dev_t device)
{
    for (size_t i = 0; i < users->count; i++) {
        const struct user *user = &users->list[i];

        if (user->device == device && (user->kind != USER_MOUNT || strncmp(user->mount.type, "fuse", 4) == 0))
            return true;
    }
    return false;
}

static struct text writers_of_node(dev_t device)
{
    const struct text writers =
        openers_of(&(struct stat){.st_mode = S_IFBLK, .st_rdev = device}, OPEN_FOR_WRITING);
    struct text text = {""};

    if (writers.s[0] != '\0')
        snprintf(text.s, sizeof text.s, "%.280s has %.200s open for writing", writers.s,
                 block_name(device).s);
    return text;
}

struct text find_raw_writers(const struct users *users, const char *source_name)
{
    struct text text = {""};
    char path[PATH_MAX];
    struct stat below;
    bool all = false;

    if (!S_ISBLK(users->object.st_mode)) {
        const struct text writers = openers_of(&users->object, OPEN_FOR_WRITING);

        if (writers.s[0] != '\0')
            snprintf(text.s, sizeof text.s, "%.280s has %.200s open for writing", writers.s, source_name);
    } else if (stack_below(users->object.st_rdev, &below, path, &all) && S_ISBLK(below.st_mode)) {
        text = writers_of_node(below.st_rdev);
    }

    for (size_t i = 0; i < users->stack.count && text.s[0] == '\0'; i++) {
        if (!may_have_server(users, users->stack.entries[i].device))
            text = writers_of_node(users->stack.entries[i].device);
    }
    return text;
}

static bool check_members(struct live *live, struct error *error)
{
    const char *name = live->source->device->name;
    struct text what;

    if (live->source->is_inconsistent || !find_outside_members(live->users, &what))
        return true;

    /* --final goes on only if the hook ends that use, and the other members then stand still too. */
    if (live->settings.is_final && has_hook(live) && !live->is_paused) {
        task_alert(live->task,
                   "%s holds only a part of %s; after --on-pause, the other devices must stay unused until "
                   "they are copied too",
                   name, what.s);
        return true;
    }
    if (!live->source->settings.force)
        return fail(error, passes_failure_status(live->passes),
                    "a live copy of %s would not fit those of other disks, since it holds only a part of %s, "
                    "or accept an inconsistent copy with --force",
                    name, what.s);
    task_alert(live->task, "the copy is inconsistent, since %s holds only a part of %s", name, what.s);
    live->source->is_inconsistent = true;
    return true;
}

static bool is_unexplained(const struct user *user)
{
    return user->kind == USER_UNKNOWN || user->kind == USER_UNEXAMINED || user->kind == USER_UNLOCATED_LOOP;
}

static void warn_of_holder(struct live *live, const struct user *user)
{
    if (is_news(live, user->device))
        task_alert(live->task,
                   "%s; nsclone cannot freeze that, so the copy lacks what it has not written out, and the "
                   "pause fails if it keeps writing; stop it with --on-pause CMD",
                   user_describe(user).s);
}

/* A file system that cannot be frozen is only synced, so its copy is as after a power cut. That will do if
 * writes are tracked, or --on-pause has stopped them. */
static bool do_without_freeze(struct live *live, const struct freezer_mount *mount, bool is_synced,
                              struct error *error)
{
    const char *failure = freezer_failure(mount);

    if (live->tracker == NULL && !has_hook(live))
        return fail(error, passes_failure_status(live->passes),
                    "cannot freeze %s: %s; writes are not tracked either, so stop them with --on-pause CMD",
                    mount->name.s, failure);
    if (!is_synced && !live->source->settings.force)
        return fail(error, passes_failure_status(live->passes),
                    "cannot freeze or sync %s: %s; unmount it, or accept a copy that may be inconsistent "
                    "with --force",
                    mount->name.s, failure);
    if (!is_synced && !live->source->is_inconsistent)
        task_alert(live->task, "cannot freeze or sync %s: %s; its copy may lack its latest writes",
                   mount->name.s, failure);
    else if (is_synced && is_news(live, mount->device))
        task_note(live->task, NSCLONE_NOTE_WARNING,
                  "cannot freeze %s: %s; its copy will be as after a power cut", mount->name.s, failure);
    live->source->is_inconsistent = live->source->is_inconsistent || !is_synced;
    return true;
}

/* --on-pause may yet unmount a file system that cannot be reached, so that is only a warning. */
static bool foresee_freezing(struct live *live, struct error *error)
{
    const struct freezer *freezer = live->freezer;

    for (size_t i = 0; i < freezer->count; i++) {
        const struct freezer_mount *mount = &freezer->mounts[i];

        if (freezer_failure(mount) == NULL)
            continue;
        if (mount->fd < 0 && has_hook(live))
            task_note(live->task, NSCLONE_NOTE_WARNING,
                      "cannot freeze or sync %s: %s; --on-pause has to unmount it", mount->name.s,
                      freezer_failure(mount));
        else if (!do_without_freeze(live, mount, mount->fd >= 0, error))
            return false;
    }
    return true;
}

bool hindrances_foresee(struct live *live, struct error *error)
{
    const struct users *users = live->users;

    if (!check_members(live, error) || !foresee_freezing(live, error))
        return false;
    for (size_t i = 0; i < users->count; i++) {
        const struct user *user = &users->list[i];

        if (user->kind == USER_SWAP)
            task_note(live->task, NSCLONE_NOTE_WARNING,
                      "%s, which cannot be frozen; while it is busy the pause fails, unless --on-pause runs "
                      "swapoff",
                      user_describe(user).s);
        else if (is_unexplained(user) && has_hook(live))
            task_note(live->task, NSCLONE_NOTE_WARNING,
                      "%s; nsclone cannot freeze that, so --on-pause has to stop it", user_describe(user).s);
        else if (is_unexplained(user))
            warn_of_holder(live, user);
    }

    const struct text writers =
        has_hook(live) ? (struct text){""} : find_raw_writers(users, live->source->device->name);

    if (writers.s[0] != '\0')
        task_note(live->task, NSCLONE_NOTE_WARNING,
                  "%s, and no freeze stops it; while it writes the pause fails, unless --on-pause stops it",
                  writers.s);
    return true;
}

bool hindrances_allow_comparing(struct live *live, const char *why_untracked, struct error *error)
{
    const char *name = live->source->device->name;

    if (live->freezer->count == 0 && !has_hook(live) && !live->settings.is_final) {
        error_set(error, passes_failure_status(live->passes),
                  "writes to %s cannot be tracked (%s), and no file system on it can be frozen; stop them "
                  "with --on-pause CMD, or leave out --live if nothing writes",
                  name, why_untracked);
        return hindrances_blame(live, error);
    }
    task_note(live->task, NSCLONE_NOTE_WARNING,
              "writes to %s cannot be tracked (%s), so passes compare digests, and the pause will be as long "
              "as one read of it",
              name, why_untracked);
    return true;
}

bool hindrances_check_users(struct live *live, struct error *error)
{
    const struct users *users = live->users;

    if (live->tracker == NULL && !has_hook(live) && !live->settings.is_final && live->freezer->count == 0)
        return fail(error, NSCLONE_FAILED, "nothing is mounted from %s any more, so nothing holds it still",
                    live->source->device->name);
    for (size_t i = 0; i < users->count; i++) {
        if (is_unexplained(&users->list[i]))
            warn_of_holder(live, &users->list[i]);
    }
    return check_members(live, error);
}

bool hindrances_check_frozen(struct live *live, struct error *error)
{
    const struct freezer *freezer = live->freezer;

    for (size_t i = 0; i < freezer->count; i++) {
        const struct freezer_mount *mount = &freezer->mounts[i];

        if (freezer_failure(mount) != NULL && !do_without_freeze(live, mount, mount->is_synced, error))
            return false;
    }
    return true;
}

/* The tracker and the stamp show a write only once it has completed. */
bool source_has_held_still(const struct live *live)
{
    const struct device *device = live->source->device;

    if (!device_await_writes(device))
        return false;
    /* Where nothing would show its writes, a program that no hook has stopped is taken to write. */
    if (live->tracker == NULL && !device_counts_writes(device) && !has_hook(live) &&
        find_raw_writers(live->users, device->name).s[0] != '\0')
        return false;
    if (live->tracker == NULL)
        return device_data_stamp(device) == live->last_stamp;

    const struct dirty_amount dirty = tracker_count_dirty(live->tracker);

    return dirty.is_known && dirty.page_bytes == 0;
}

bool hindrances_blame(const struct live *live, struct error *error)
{
    const struct users *users = live->users;
    const struct text writers = find_raw_writers(users, live->source->device->name);

    for (size_t i = 0; i < users->count; i++) {
        if (users->list[i].kind == USER_SWAP || is_unexplained(&users->list[i]))
            error_append(error, ". Besides, %s", user_describe(&users->list[i]).s);
    }
    if (writers.s[0] != '\0')
        error_append(error, ". Besides, %s", writers.s);
    return false;
}
