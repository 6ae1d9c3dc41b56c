#include "live/freezer.h"

#include "base/process.h"
#include "base/units.h"

#include <assert.h>
#include <errno.h>
#include <linux/fs.h>
#include <sched.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <unistd.h>

/* A request to a watchdog is the limit of a freeze in milliseconds, or this. */
static const uint32_t thaw_request = 0;

/* How a freeze ended. */
enum outcome {
    STAYED_FROZEN,
    TIMED_OUT,
    THAWED_BY_OTHERS,
    WATCHDOG_KILLED
};

/* The disk file systems that Linux cannot freeze. A freeze is tried on every other type. */
static bool lacks_freeze(const char *type)
{
    static const char *const types[] = {"vfat",    "msdos", "exfat", "ntfs",    "ntfs3",
                                        "fuseblk", "udf",   "hfs",   "hfsplus", "minix"};

    for (size_t i = 0; i < COUNT_OF(types); i++) {
        if (strlen(types[i]) == strcspn(type, ".") && strncmp(type, types[i], strlen(types[i])) == 0)
            return true;
    }
    return false;
}

void freezer_open(struct freezer *freezer, const struct users *users)
{
    freezer_release(freezer);
    for (size_t i = users->count; i-- > 0;) {
        const struct user *user = &users->list[i];
        struct freezer_mount *frozen = &freezer->mounts[freezer->count];

        if (user->kind == USER_LOST_MOUNT) {
            *frozen = (struct freezer_mount){.device = user->device, .fd = -1};
            frozen->name = text_printf("the file system on %.400s", block_name(user->device).s);
            freezer->count++;
        } else if (user->kind == USER_MOUNT && !user->mount.read_only) {
            *frozen = (struct freezer_mount){.device = user->device, .fd = mount_open(&user->mount)};
            if (lacks_freeze(user->mount.type))
                frozen->cause = EOPNOTSUPP;
            else if (!has_admin_capability())
                frozen->cause = EPERM;
            frozen->name = text_printf("%.400s (%s)", user->mount.mount_point, user->mount.type);
            freezer->count++;
        }
    }
}

void freezer_release(struct freezer *freezer)
{
    for (; freezer->count > 0; freezer->count--) {
        watchdog_end(&freezer->mounts[freezer->count - 1].watchdog);
        closep(&freezer->mounts[freezer->count - 1].fd);
    }
}

size_t freezer_count_freezable(const struct freezer *freezer)
{
    size_t count = 0;

    for (size_t i = 0; i < freezer->count; i++)
        count += freezer_failure(&freezer->mounts[i]) == NULL;
    return count;
}

void freezer_drop_unfreezable(struct freezer *freezer)
{
    size_t kept = 0;

    for (size_t i = 0; i < freezer->count; i++) {
        if (freezer_failure(&freezer->mounts[i]) == NULL)
            freezer->mounts[kept++] = freezer->mounts[i];
        else
            closep(&freezer->mounts[i].fd);
    }
    freezer->count = kept;
}

double freezer_sync(const struct freezer *freezer)
{
    const double began = now_seconds();

    for (size_t i = 0; i < freezer->count; i++)
        syncfs(freezer->mounts[i].fd);
    return now_seconds() - began;
}

/* Freezes a file system and sends the errno. Thaws it when the parent asks or dies, or at the limit, and
 * sends the outcome. */
static void hold_frozen(int fd, const struct watchdog_parent *parent, uint32_t limit_ms)
{
    int outcome = TIMED_OUT;
    const int cause = ioctl(fd, FIFREEZE, 0) == 0 ? 0 : errno;
    const double deadline = now_seconds() + limit_ms / 1000.0;
    const int tick_ms = (int)min_u64(limit_ms, TASK_TICK_MS);

    watchdog_answer(parent, cause);
    while (outcome != STAYED_FROZEN && (cause != 0 || now_seconds() < deadline))
        outcome = watchdog_is_called(parent, tick_ms) ? STAYED_FROZEN : TIMED_OUT;
    if (cause == 0 && ioctl(fd, FITHAW, 0) != 0)
        outcome = THAWED_BY_OTHERS;

    /* Another program's freeze has ended if ours now succeeds. */
    if (cause == EBUSY && ioctl(fd, FIFREEZE, 0) == 0) {
        ioctl(fd, FITHAW, 0);
        outcome = THAWED_BY_OTHERS;
    }
    watchdog_answer(parent, outcome);
}

/* On Linux, both calls affect only the calling thread. A low nice value alone does not keep a writer that a
 * thaw has woken from taking the CPU for a whole time slice. */
void freezer_raise_priority(void)
{
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1}) != 0)
        setpriority(PRIO_PROCESS, 0, PRIO_MIN);
}

static void serve_freezes(int fd, const struct watchdog_parent *parent, const void *context)
{
    uint32_t request = thaw_request;

    (void)context;
    freezer_raise_priority();
    watchdog_answer(parent, 0);
    while (watchdog_next_request(parent, &request)) {
        if (request != thaw_request)
            hold_frozen(fd, parent, request);
    }
}

static bool start_watchdog(struct freezer_mount *mount, struct error *error)
{
    int ready = 0;

    if (!watchdog_start(&mount->watchdog, "thaw-watchdog", mount->fd, serve_freezes, NULL, error))
        return false;
    if (!watchdog_receive(&mount->watchdog, &ready))
        return fail(error, NSCLONE_FAILED, "the watchdog was killed");
    return true;
}

bool freezer_start_watchdogs(struct freezer *freezer, struct error *error)
{
    for (size_t i = 0; i < freezer->count; i++) {
        if (!start_watchdog(&freezer->mounts[i], error))
            return false;
    }
    return true;
}

static bool freeze(struct freezer_mount *mount, uint32_t limit_ms, struct error *error)
{
    assert(mount->watchdog.pid != 0 && limit_ms != thaw_request);
    mount->awaits_thaw = watchdog_send(&mount->watchdog, limit_ms);
    if (mount->awaits_thaw)
        mount->cause = 0; /* if the watchdog dies now, its freeze may have taken hold */
    if (!mount->awaits_thaw || !watchdog_receive(&mount->watchdog, &mount->cause))
        return fail(error, NSCLONE_FAILED, "the watchdog was killed");
    return true;
}

/* Goes from the bottom of the stack up, since thawing a file system writes to whatever lies under it. */
static void request_thaw(void *context)
{
    const struct freezer *freezer = context;

    for (size_t i = freezer->count; i-- > 0;) {
        if (freezer->mounts[i].awaits_thaw)
            watchdog_send(&freezer->mounts[i].watchdog, thaw_request);
    }
}

bool freezer_freeze(struct freezer *freezer, struct task *task, uint32_t limit_ms, struct error *error)
{
    for (size_t i = 0; i < freezer->count; i++) {
        struct freezer_mount *mount = &freezer->mounts[i];

        if (!task_tick(task, error) || !freeze(mount, limit_ms, error))
            return false;

        /* If the freeze failed, sync now: this file system may lie in a file on the next one to be frozen. */
        mount->is_synced = freezer_failure(mount) == NULL;
        if (!mount->is_synced)
            mount->is_synced = syncfs(mount->fd) == 0;

        /* Another program's freeze may not have written the caches out yet. */
        if (mount->cause == EBUSY)
            syncfs(mount->fd);
    }
    task_on_stop(task, request_thaw, freezer);
    return true;
}

const char *freezer_failure(const struct freezer_mount *mount)
{
    if (mount->fd < 0)
        return "it is hidden under another mount, is mounted outside this container, or was unmounted lazily";
    if (mount->cause == EOPNOTSUPP)
        return "this type of file system has no freeze";
    return mount->cause == 0 || mount->cause == EBUSY ? NULL : strerror(mount->cause);
}

const char *freezer_thaw(struct freezer *freezer, struct task *task)
{
    static const char *const reasons[] = {
        [TIMED_OUT] = "the last pass took longer than --freeze-limit",
        [THAWED_BY_OTHERS] = "another program thawed one",
        [WATCHDOG_KILLED] = "the watchdog was killed",
    };
    const char *first_reason = NULL;

    task_on_stop(task, NULL, NULL);
    request_thaw(freezer);
    for (size_t i = freezer->count; i-- > 0;) {
        struct freezer_mount *mount = &freezer->mounts[i];
        int outcome = WATCHDOG_KILLED;

        if (!mount->awaits_thaw)
            continue;
        if (!watchdog_receive(&mount->watchdog, &outcome) && mount->cause == 0)
            ioctl(mount->fd, FITHAW, 0);
        mount->awaits_thaw = false;
        first_reason = first_reason != NULL ? first_reason : reasons[outcome];
    }
    return first_reason;
}
