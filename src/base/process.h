/* Other programs. */
#pragma once

#include "base/task.h"
#include "base/text.h"

#include <sys/types.h>

/* Runs /bin/sh with these `arguments`, and with `variables` (NAME=VALUE) added to the environment; both end
 * with NULL. `fds` become its standard input, output and error; -1 stands for /dev/null. Set `apart`, it has
 * a session of its own: the terminal's signals miss it, and process_stop ends its children too. */
bool process_start(const char *const *arguments, const char *const *variables, const int fds[3], bool apart,
                   pid_t *pid, struct error *error) MUST_CHECK;

/* Waits for up to so long. False if it still runs; else *status is as from waitpid. */
bool process_ended(pid_t pid, double seconds, int *status) MUST_CHECK;

/* Gives it so long, then ends it. Returns its status. */
int process_stop(pid_t pid, double seconds);

/* "exited with status 3" */
struct text process_fate(int status);

/* Whether this process has CAP_SYS_ADMIN, which it takes to freeze a file system or make a device read-only.
 */
bool has_admin_capability(void);
