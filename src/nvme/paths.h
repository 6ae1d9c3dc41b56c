/* Watches the paths to a namespace or a controller, on a thread of its own, since the kernel reconnects,
 * resets and fails over without telling us. Tells the user of each outage. */
#pragma once

#include "base/task.h"

struct paths;

/* `sysfs` is the directory of the namespace's block node, or of the controller. The task and the name must
 * outlive the watch. */
struct paths *paths_watch(struct task *task, const char *name, const char *sysfs,
                          struct error *error) MUST_CHECK;

/* Any thread may call the following functions. They accept NULL, which stands for paths that never change. */
void paths_close(struct paths *paths);

/* Whether no path can take commands, while the kernel is working to get one back. */
bool paths_are_recovering(struct paths *paths);
/* Waits while paths_are_recovering, as the kernel's own I/O does. Fails if the job is stopped. */
bool paths_await_recovery(struct paths *paths, struct error *error) MUST_CHECK;

/* Whether any path has come, gone, been reset or lost queues since the watch began. A change that is undone
 * within a tenth of a second may be missed. */
bool paths_have_changed(struct paths *paths);
/* How often that has been noticed. */
uint64_t paths_count_changes(struct paths *paths);
