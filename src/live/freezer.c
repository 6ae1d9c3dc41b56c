#include "live/freezer.h"

#include "base/process.h"
#include "base/units.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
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

/* The layout of /proc/PID/stat, whose fields are numbered from 1. */
enum {
    FLAGS_FIELD = 9,
    FLAG_EXITING = 4,
    PENDING_SIGNALS_FIELD = 31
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

static void end_watchdog(struct freezer_mount *mount)
{
    if (mount->watchdog == 0)
        return;
    shutdown(mount->socket, SHUT_WR);
    close(mount->socket);
    while (waitpid(mount->watchdog, NULL, 0) < 0 && errno == EINTR)
        continue;
    mount->watchdog = 0;
}

void freezer_release(struct freezer *freezer)
{
    for (; freezer->count > 0; freezer->count--) {
        end_watchdog(&freezer->mounts[freezer->count - 1]);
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

/* Whether the parent is exiting or has SIGKILL pending. A process that is killed while its I/O is stuck keeps
 * its descriptors open, so the watchdog cannot rely on the socket being closed. */
static bool is_dying(int status_fd)
{
    char line[1024] = "";
    const char *at = pread(status_fd, line, sizeof line - 1, 0) > 0 ? strrchr(line, ')') : NULL;
    uint64_t fields[PENDING_SIGNALS_FIELD + 1] = {0};

    for (size_t field = 2; at != NULL && *at != '\0' && field <= PENDING_SIGNALS_FIELD; at++) {
        if (*at == ' ')
            field++;
        else
            fields[field] = 10 * fields[field] + (uint64_t)(*at - '0');
    }
    return (fields[FLAGS_FIELD] & FLAG_EXITING) != 0 ||
           (fields[PENDING_SIGNALS_FIELD] >> (SIGKILL - 1) & 1) != 0;
}

/* Freezes a file system and sends the errno. Thaws it when the parent asks or dies, or at the limit, and
 * sends the outcome. */
static void hold_frozen(int fd, int socket, int status_fd, uint32_t limit_ms)
{
    struct pollfd parent = {.fd = socket, .events = POLLIN};
    int outcome = TIMED_OUT;
    const int cause = ioctl(fd, FIFREEZE, 0) == 0 ? 0 : errno;
    const double deadline = now_seconds() + limit_ms / 1000.0;
    const int tick_ms = (int)min_u64(limit_ms, TASK_TICK_MS);

    send(socket, &cause, sizeof cause, MSG_NOSIGNAL);
    while (outcome != STAYED_FROZEN && (cause != 0 || now_seconds() < deadline))
        outcome = poll(&parent, 1, tick_ms) > 0 || is_dying(status_fd) ? STAYED_FROZEN : TIMED_OUT;
    if (cause == 0 && ioctl(fd, FITHAW, 0) != 0)
        outcome = THAWED_BY_OTHERS;

    /* Another program's freeze has ended if ours now succeeds. */
    if (cause == EBUSY && ioctl(fd, FIFREEZE, 0) == 0) {
        ioctl(fd, FITHAW, 0);
        outcome = THAWED_BY_OTHERS;
    }
    send(socket, &outcome, sizeof outcome, MSG_NOSIGNAL);
}

/* On Linux, both calls affect only the calling thread. A low nice value alone does not keep a writer that a
 * thaw has woken from taking the CPU for a whole time slice. */
void freezer_raise_priority(void)
{
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1}) != 0)
        setpriority(PRIO_PROCESS, 0, PRIO_MIN);
}

static void close_all_but(int first, int second, int third)
{
    int highest = first > second ? first : second;

    highest = third > highest ? third : highest;
    for (int fd = 0; fd < highest; fd++) {
        if (fd != first && fd != second && fd != third)
            close(fd);
    }
    close_range((unsigned)highest + 1, ~0U, 0);
}

/* Serves requests until the parent ends them. As the child of a threaded program, the watchdog may make only
 * plain system calls. It has all signals blocked, and its own session and name, so that a signal aimed at its
 * parent misses it. It may live for hours, so it lets go of the parent's pipes and claims. */
__attribute__((noreturn)) static void run_watchdog(int fd, int socket, int status_fd)
{
    const int ready = 0;
    uint32_t request = thaw_request;

    setsid();
    prctl(PR_SET_NAME, "thaw-watchdog");
    strncpy(program_invocation_name, "thaw-watchdog", strlen(program_invocation_name));
    close_all_but(fd, socket, status_fd);
    freezer_raise_priority();
    send(socket, &ready, sizeof ready, MSG_NOSIGNAL);
    while (recv(socket, &request, sizeof request, 0) == sizeof request) {
        if (request != thaw_request)
            hold_frozen(fd, socket, status_fd, request);
    }
    _exit(0);
}

static bool send_to_watchdog(const struct freezer_mount *mount, uint32_t request)
{
    return send(mount->socket, &request, sizeof request, MSG_NOSIGNAL | MSG_DONTWAIT) == sizeof request;
}

static bool receive_from_watchdog(const struct freezer_mount *mount, int *message)
{
    ssize_t got = 0;

    do
        got = recv(mount->socket, message, sizeof *message, 0);
    while (got < 0 && errno == EINTR);
    return got == sizeof *message;
}

static bool start_watchdog(struct freezer_mount *mount, struct error *error)
{
    int sockets[2];
    int ready = 0;
    sigset_t all;
    sigset_t before;

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, sockets) != 0)
        return fail(error, NSCLONE_FAILED, "cannot start the watchdog: %m");

    const int status_fd = open("/proc/thread-self/stat", O_RDONLY | O_CLOEXEC);

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);

    const pid_t pid = fork();

    if (pid == 0) {
        close(sockets[0]);
        run_watchdog(mount->fd, sockets[1], status_fd);
    }
    if (pid < 0)
        error_set(error, NSCLONE_FAILED, "cannot start the watchdog: %m");
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (status_fd >= 0)
        close(status_fd);
    close(sockets[1]);
    if (pid < 0) {
        close(sockets[0]);
        return false;
    }

    mount->watchdog = pid;
    mount->socket = sockets[0];
    if (!receive_from_watchdog(mount, &ready))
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
    assert(mount->watchdog != 0 && limit_ms != thaw_request);
    mount->awaits_thaw = send_to_watchdog(mount, limit_ms);
    if (mount->awaits_thaw)
        mount->cause = 0; /* if the watchdog dies now, its freeze may have taken hold */
    if (!mount->awaits_thaw || !receive_from_watchdog(mount, &mount->cause))
        return fail(error, NSCLONE_FAILED, "the watchdog was killed");
    return true;
}

/* Goes from the bottom of the stack up, since thawing a file system writes to whatever lies under it. */
static void request_thaw(void *context)
{
    const struct freezer *freezer = context;

    for (size_t i = freezer->count; i-- > 0;) {
        if (freezer->mounts[i].awaits_thaw)
            send_to_watchdog(&freezer->mounts[i], thaw_request);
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
        if (!receive_from_watchdog(mount, &outcome) && mount->cause == 0)
            ioctl(mount->fd, FITHAW, 0);
        mount->awaits_thaw = false;
        first_reason = first_reason != NULL ? first_reason : reasons[outcome];
    }
    return first_reason;
}
