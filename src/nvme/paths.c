#include "nvme/paths.h"

#include "base/background_thread.h"
#include "base/sysfs.h"

#include <glob.h>
#include <inttypes.h>
#include <limits.h>
#include <string.h>

#define POLL_SECONDS 0.1

/* From worst to best. */
enum path_state {
    PATH_GONE,
    PATH_RECOVERING,
    PATH_USABLE,
};

struct path_states {
    enum path_state best;
    char summary[1024]; /* of every path, to be compared with an earlier summary */
};

struct paths {
    struct task *task;
    const char *name;
    char sysfs[PATH_MAX];
    pthread_t thread;
    pthread_cond_t closed;

    pthread_mutex_t lock;
    bool is_closed;
    struct path_states latest;
    _Atomic uint64_t change_count; /* may be read without the lock */
};

/* `controller` is a sysfs directory. `access` is the path's ANA (asymmetric namespace access) state, or
 * empty. A live controller may lack access to the namespace for a while, as when an array fails over. */
static void add_path(struct path_states *states, const char *controller, const char *access)
{
    const size_t used = strlen(states->summary);
    enum path_state state = PATH_GONE;
    char word[32];

    if (!sysfs_text(controller, "state", word, sizeof word))
        return;
    if (strcmp(word, "live") == 0)
        state = strcmp(access, "inaccessible") == 0 || strcmp(access, "change") == 0 ? PATH_RECOVERING
                                                                                     : PATH_USABLE;
    else if (strcmp(word, "connecting") == 0 || strcmp(word, "resetting") == 0)
        state = PATH_RECOVERING;

    if (state > states->best)
        states->best = state;
    snprintf(states->summary + used, sizeof states->summary - used, "%d %" PRIu64 " %" PRIu64 ",", (int)state,
             sysfs_number(controller, "cntlid"), sysfs_number(controller, "queue_count"));
}

/* With multipath, the directory of a namespace nvmeXnY lies beside links to its controllers, and each
 * controller's directory holds a path nvmeXcZnY. */
static void add_multipaths(struct path_states *states, const char *directory)
{
    const char *last_n = strrchr(directory, 'n');
    char pattern[2 * PATH_MAX];
    char access[32];
    glob_t found;

    snprintf(pattern, sizeof pattern, "%s/../nvme[0-9]*/nvme*c*%s", directory, last_n != NULL ? last_n : "");
    if (glob(pattern, 0, NULL, &found) != 0)
        return;
    for (size_t i = 0; i < found.gl_pathc; i++) {
        char *path = found.gl_pathv[i];

        sysfs_text(path, "ana_state", access, sizeof access);
        *strrchr(path, '/') = '\0';
        add_path(states, path, access);
    }
    globfree(&found);
}

/* `directory` belongs to a controller, to a namespace of one controller, or to a multipath namespace. */
static struct path_states read_states(const char *directory)
{
    struct path_states states = {.best = PATH_GONE};
    char parent[PATH_MAX + 4];

    snprintf(parent, sizeof parent, "%s/..", directory);
    add_path(&states, directory, "");
    if (states.summary[0] == '\0')
        add_path(&states, parent, "");
    if (states.summary[0] == '\0')
        add_multipaths(&states, directory);
    return states;
}

/* Returns the state of the best path. */
static enum path_state refresh(struct paths *paths)
{
    pthread_mutex_lock(&paths->lock);

    const struct path_states states = read_states(paths->sysfs);
    const bool outage_begins = states.best == PATH_RECOVERING && paths->latest.best != PATH_RECOVERING;

    if (strcmp(states.summary, paths->latest.summary) != 0)
        paths->change_count++;
    paths->latest = states;
    pthread_mutex_unlock(&paths->lock);

    if (outage_begins)
        task_note(paths->task, NSCLONE_NOTE_WARNING,
                  "%s is out of reach; waiting for the connection or the reset, for as long as the kernel "
                  "keeps trying",
                  paths->name);
    return states.best;
}

/* False once the watch is closed. */
static bool await_next_poll(struct paths *paths)
{
    const double due = now_seconds() + POLL_SECONDS;

    pthread_mutex_lock(&paths->lock);
    while (!paths->is_closed && now_seconds() < due)
        wait_a_tick(&paths->closed, &paths->lock);

    const bool is_open = !paths->is_closed;

    pthread_mutex_unlock(&paths->lock);
    return is_open;
}

static void *keep_watch(void *argument)
{
    struct paths *paths = argument;

    while (await_next_poll(paths))
        refresh(paths);
    return NULL;
}

static void paths_free(struct paths *paths)
{
    pthread_cond_destroy(&paths->closed);
    pthread_mutex_destroy(&paths->lock);
    free(paths);
}

struct paths *paths_watch(struct task *task, const char *name, const char *sysfs, struct error *error)
{
    struct paths *paths = allocate(1, sizeof *paths, error);

    if (paths == NULL)
        return NULL;
    paths->task = task;
    paths->name = name;
    snprintf(paths->sysfs, sizeof paths->sysfs, "%s", sysfs);
    pthread_mutex_init(&paths->lock, NULL);
    condition_init(&paths->closed);
    refresh(paths);
    paths->change_count = 0;

    const int cause = thread_start(&paths->thread, keep_watch, paths);

    if (cause == 0)
        return paths;
    paths_free(paths);
    error_set(error, NSCLONE_FAILED, "cannot start a thread: %s", strerror(cause));
    return NULL;
}

void paths_close(struct paths *paths)
{
    if (paths == NULL)
        return;
    pthread_mutex_lock(&paths->lock);
    paths->is_closed = true;
    pthread_cond_signal(&paths->closed);
    pthread_mutex_unlock(&paths->lock);
    pthread_join(paths->thread, NULL);
    paths_free(paths);
}

bool paths_are_recovering(struct paths *paths)
{
    return paths != NULL && refresh(paths) == PATH_RECOVERING;
}

bool paths_await_recovery(struct paths *paths, struct error *error)
{
    while (paths_are_recovering(paths)) {
        if (!task_sleep(paths->task, POLL_SECONDS, error))
            return false;
    }
    return true;
}

uint64_t paths_count_changes(struct paths *paths)
{
    if (paths == NULL)
        return 0;
    refresh(paths);
    return paths->change_count;
}

bool paths_have_changed(struct paths *paths)
{
    return paths_count_changes(paths) > 0;
}
