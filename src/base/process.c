#include "base/process.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define TERMINATE_SECONDS 1.0

static size_t count_of(const char *const *list)
{
    size_t count = 0;

    while (list != NULL && list[count] != NULL)
        count++;
    return count;
}

/* The shell takes the last of two with one name. */
static char **environment_with(const char *const *variables, struct error *error)
{
    const size_t inherited = count_of((const char *const *)environ);
    char **all = allocate(inherited + count_of(variables) + 1, sizeof *all, error);

    for (size_t i = 0; all != NULL && i < inherited + count_of(variables); i++)
        all[i] = i < inherited ? environ[i] : (char *)variables[i - inherited];
    return all;
}

static int spawn(const char *const *arguments, char **environment, const int fds[3], bool apart, pid_t *pid)
{
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t signals;
    int cause = 0;

    posix_spawn_file_actions_init(&actions);
    for (int fd = 0; fd < 3 && cause == 0; fd++)
        cause = fds[fd] >= 0 ? posix_spawn_file_actions_adddup2(&actions, fds[fd], fd)
                             : posix_spawn_file_actions_addopen(&actions, fd, "/dev/null", O_RDWR, 0);

    posix_spawnattr_init(&attributes);
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    sigaddset(&signals, SIGPIPE);
    sigaddset(&signals, SIGXFSZ);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF |
                                              (apart ? POSIX_SPAWN_SETSID : 0));

    if (cause == 0)
        cause = posix_spawn(pid, "/bin/sh", &actions, &attributes, (char *const *)arguments, environment);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return cause;
}

bool process_start(const char *const *arguments, const char *const *variables, const int fds[3], bool apart,
                   pid_t *pid, struct error *error)
{
    char **environment = environment_with(variables, error);

    if (environment == NULL)
        return false;

    const int cause = spawn(arguments, environment, fds, apart, pid);

    free(environment);
    return cause == 0 || fail(error, NSCLONE_FAILED, "cannot run /bin/sh: %s", strerror(cause));
}

/* If the caller's program reaps all children itself, the status is unknown, which counts as a failure. */
/* Without a pidfd, it looks every millisecond. */
bool process_ended(pid_t pid, double seconds, int *status)
{
    const double deadline = now_seconds() + seconds;
    struct pollfd watch = {.fd = (int)syscall(SYS_pidfd_open, pid, 0), .events = POLLIN};
    bool ended = false;

    *status = W_EXITCODE(EXIT_FAILURE, 0);
    while (!(ended = waitpid(pid, status, WNOHANG) != 0) && now_seconds() <= deadline)
        poll(&watch, 1, watch.fd >= 0 ? abs((int)((deadline - now_seconds()) * 1000)) + 1 : 1);
    if (watch.fd >= 0)
        close(watch.fd);
    return ended;
}

int process_stop(pid_t pid, double seconds)
{
    const pid_t whom = getpgid(pid) == pid ? -pid : pid;
    int status = 0;

    if (process_ended(pid, seconds, &status))
        return status;
    kill(whom, SIGTERM);

    const bool ended = process_ended(pid, TERMINATE_SECONDS, &status);

    if (!ended || whom < 0)
        kill(whom, SIGKILL);
    while (!ended && waitpid(pid, &status, 0) < 0 && errno == EINTR)
        continue;
    return status;
}

struct text process_fate(int status)
{
    struct text text;

    if (WIFSIGNALED(status))
        snprintf(text.s, sizeof text.s, "was ended by signal %d", WTERMSIG(status));
    else
        snprintf(text.s, sizeof text.s, "exited with status %d", WEXITSTATUS(status));
    return text;
}

bool has_admin_capability(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};

    return syscall(SYS_capget, &header, sets) == 0 &&
           (sets[CAP_TO_INDEX(CAP_SYS_ADMIN)].effective & CAP_TO_MASK(CAP_SYS_ADMIN)) != 0;
}
