/* What the kernel does for its own commands and not for ours: retrying, and waiting for a lost path. */
#include "nvme/link.h"

#include "base/sysfs.h"

#include <errno.h>
#include <glob.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define RECOVERY_POLL_SECONDS 0.1

enum {
    FIRST_DELAY_US = 20000
};

/* From worst to best. */
enum path_state {
    PATH_GONE,
    PATH_RECOVERING,
    PATH_USABLE,
};

static enum path_state controller_state(const char *directory, const char *attribute)
{
    char state[32];

    sysfs_text(directory, attribute, state, sizeof state);
    if (strcmp(state, "live") == 0)
        return PATH_USABLE;
    return strcmp(state, "connecting") == 0 || strcmp(state, "resetting") == 0 ? PATH_RECOVERING : PATH_GONE;
}

/* A live controller may have no access to the namespace for the moment, as while a storage array fails over.
 */
static enum path_state path_state(const char *directory)
{
    const enum path_state state = controller_state(directory, "../state");
    char access[32];

    if (state != PATH_USABLE || !sysfs_text(directory, "ana_state", access, sizeof access))
        return state;
    return strcmp(access, "inaccessible") == 0 || strcmp(access, "change") == 0 ? PATH_RECOVERING : state;
}

/* A namespace nvmeXnY lies under its controller. With multipath it lies beside links to its controllers, each
 * of which holds a path nvmeXcZnY. */
static enum path_state best_state(const char *directory)
{
    const char *last_n = strrchr(directory, 'n');
    enum path_state best = controller_state(directory, "state");
    char pattern[2 * PATH_MAX];
    glob_t paths;

    if (best == PATH_GONE)
        best = controller_state(directory, "../state");
    if (best != PATH_GONE || last_n == NULL)
        return best;

    snprintf(pattern, sizeof pattern, "%s/../nvme[0-9]*/nvme*c*%s", directory, last_n);
    if (glob(pattern, GLOB_NOSORT, NULL, &paths) != 0)
        return PATH_GONE;
    for (size_t i = 0; i < paths.gl_pathc; i++) {
        const enum path_state state = path_state(paths.gl_pathv[i]);

        best = state > best ? state : best;
    }
    globfree(&paths);
    return best;
}

bool link_is_recovering(struct link *link)
{
    if (link == NULL || link->task == NULL)
        return false;

    const bool recovering = best_state(link->sysfs) == PATH_RECOVERING;
    const bool was_told = atomic_exchange(&link->outage_told, recovering);

    if (recovering && !was_told)
        task_note(
            link->task, NSCLONE_NOTE_WARNING,
            "%s is out of reach; waiting for the connection or the reset, for as long as the kernel keeps "
            "trying",
            link->name);
    return recovering;
}

bool link_await_recovery(struct link *link, struct error *error)
{
    while (link_is_recovering(link)) {
        if (!task_sleep(link->task, RECOVERY_POLL_SECONDS, error))
            return false;
    }
    return true;
}

/* Returns whether to send the command again, once it has waited for the right moment. */
static bool prepare_retry(struct link *link, int32_t result, uint32_t retries)
{
    struct error stopped;

    if (retries == LINK_RETRIES)
        return false;
    if (!result_is_transient(result))
        return result_allows_retry(result);
    usleep((useconds_t)FIRST_DELAY_US << retries);
    return link_await_recovery(link, &stopped);
}

/* A timeout resets the controller, and the same command would only do that again. */
static bool has_timed_out(const struct nvme_passthru_cmd *command, double sent_at)
{
    return command->timeout_ms != 0 && (now_seconds() - sent_at) * 1000 >= command->timeout_ms;
}

int32_t link_query(struct link *link, struct nvme_passthru_cmd *command, uint32_t *dword0)
{
    for (uint32_t retries = 0;; retries++) {
        const double sent_at = now_seconds();
        const int32_t result = link->ops->admin(link, command, dword0);

        if (has_timed_out(command, sent_at) || !prepare_retry(link, result, retries))
            return result;
    }
}

int32_t link_execute(struct link *link, struct nvme_passthru_cmd command)
{
    for (uint32_t retries = 0;; retries++) {
        const int32_t result = link->ops->execute(link, &command);

        if (!prepare_retry(link, result, retries))
            return result;
    }
}

int32_t link_query_once(struct link *link, struct nvme_passthru_cmd *command)
{
    struct error stopped;

    return link_await_recovery(link, &stopped) ? link->ops->admin(link, command, NULL) : -ECANCELED;
}
