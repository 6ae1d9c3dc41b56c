#include "base/watchdog.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

#define FAREWELL INT_MIN /* the last answer of a watchdog that has done its work */

/* The layout of /proc/PID/stat, whose fields are numbered from 1. */
enum {
    FLAGS_FIELD = 9,
    FLAG_EXITING = 4,
    PENDING_SIGNALS_FIELD = 31
};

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

bool watchdog_is_called(const struct watchdog_parent *parent, int timeout_ms)
{
    struct pollfd socket = {.fd = parent->socket, .events = POLLIN};

    return poll(&socket, 1, timeout_ms) > 0 || is_dying(parent->status_fd);
}

bool watchdog_next_request(const struct watchdog_parent *parent, uint32_t *request)
{
    return recv(parent->socket, request, sizeof *request, 0) == sizeof *request;
}

void watchdog_answer(const struct watchdog_parent *parent, int answer)
{
    send(parent->socket, &answer, sizeof answer, MSG_NOSIGNAL);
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

/* A watchdog may live for hours, so it lets go of the parent's pipes and claims. */
static void detach(const char *name, int fd, const struct watchdog_parent *parent)
{
    setsid();
    prctl(PR_SET_NAME, name);
    strncpy(program_invocation_name, name, strlen(program_invocation_name));
    close_all_but(fd, parent->socket, parent->status_fd);
}

bool watchdog_start(struct watchdog *watchdog, const char *name, int fd, watchdog_function *serve,
                    const void *context, struct error *error)
{
    int sockets[2];
    sigset_t all;
    sigset_t before;

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, sockets) != 0)
        return fail(error, NSCLONE_FAILED, "cannot start the watchdog: %m");

    CLEANUP(closep) int ours = sockets[0];
    CLEANUP(closep) const int theirs = sockets[1];
    CLEANUP(closep) const int status_fd = open("/proc/thread-self/stat", O_RDONLY | O_CLOEXEC);

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);

    const pid_t pid = fork();

    if (pid == 0) {
        const struct watchdog_parent parent = {theirs, status_fd};

        close(ours);
        detach(name, fd, &parent);
        serve(fd, &parent, context);
        watchdog_answer(&parent, FAREWELL);
        _exit(0);
    }
    if (pid < 0)
        error_set(error, NSCLONE_FAILED, "cannot start the watchdog: %m");
    else
        *watchdog = (struct watchdog){pid, take_fd(&ours)};
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return pid > 0;
}

bool watchdog_send(const struct watchdog *watchdog, uint32_t request)
{
    return send(watchdog->socket, &request, sizeof request, MSG_NOSIGNAL | MSG_DONTWAIT) == sizeof request;
}

bool watchdog_receive(const struct watchdog *watchdog, int *answer)
{
    ssize_t got = 0;

    do
        got = recv(watchdog->socket, answer, sizeof *answer, 0);
    while (got < 0 && errno == EINTR);
    return got == sizeof *answer;
}

bool watchdog_has_answered(const struct watchdog *watchdog)
{
    int answer = 0;

    return recv(watchdog->socket, &answer, sizeof answer, MSG_PEEK | MSG_DONTWAIT) >= 0 || errno != EAGAIN;
}

bool watchdog_end(struct watchdog *watchdog)
{
    int answer = 0;

    if (watchdog->pid == 0)
        return true;
    shutdown(watchdog->socket, SHUT_WR);

    /* The exit status would be lost in a host program that reaps all children itself. */
    while (watchdog_receive(watchdog, &answer) && answer != FAREWELL)
        continue;
    close(watchdog->socket);
    while (waitpid(watchdog->pid, NULL, 0) < 0 && errno == EINTR)
        continue;
    watchdog->pid = 0;
    return answer == FAREWELL;
}
