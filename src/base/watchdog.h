/* A child process that undoes something, whatever happens to this process. It has all signals blocked, and
 * its own session and name, so that a signal aimed at its parent misses it. */
#pragma once

#include "base/error.h"

#include <sys/types.h>

/* The parent's side. Starts zeroed. */
struct watchdog {
    pid_t pid; /* 0 while none runs */
    int socket;
};

/* The watchdog's side. */
struct watchdog_parent {
    int socket;
    int status_fd; /* the parent thread's /proc/PID/stat */
};

/* Runs in the watchdog. As the child of a threaded program, it may make only plain system calls. `fd` is the
 * only descriptor of the parent that it keeps. */
typedef void watchdog_function(int fd, const struct watchdog_parent *parent, const void *context);

/* The calling thread counts as the parent. Call watchdog_end even if this fails. */
bool watchdog_start(struct watchdog *watchdog, const char *name, int fd, watchdog_function *serve,
                    const void *context, struct error *error) MUST_CHECK;
/* Both are false if the watchdog was killed. */
bool watchdog_send(const struct watchdog *watchdog, uint32_t request);
bool watchdog_receive(const struct watchdog *watchdog, int *answer);
/* Whether watchdog_receive would return at once. */
bool watchdog_has_answered(const struct watchdog *watchdog);
/* Ends the requests, and waits until the watchdog has exited. False if it may have been killed before it was
 * done. Does nothing if none runs. */
bool watchdog_end(struct watchdog *watchdog);

/* Waits for a request. False once the parent has ended them, or is dead. */
bool watchdog_next_request(const struct watchdog_parent *parent, uint32_t *request);
/* Waits so long for a request or for the end of the requests, and leaves it unread. Also true if the parent
 * is dying. */
bool watchdog_is_called(const struct watchdog_parent *parent, int timeout_ms);
void watchdog_answer(const struct watchdog_parent *parent, int answer);
