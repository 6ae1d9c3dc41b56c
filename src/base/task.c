#include "base/task.h"

#include <assert.h>
#include <errno.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define DEFAULT_STALL_SECONDS 300.0
#define BRIEF_STALL_MS 10000

struct pending_note {
    struct pending_note *next;
    enum nsclone_note kind;
    bool is_alert;
    char text[MESSAGE_MAX];
};

static _Thread_local const atomic_bool *thread_stop_flag;

void task_begin(struct task *task, struct task_callbacks callbacks, uint32_t threads, uint64_t rate_bytes)
{
    *task = (struct task){.callbacks = callbacks,
                          .threads = threads,
                          .rate_bytes = rate_bytes,
                          .owner = pthread_self(),
                          .lock = PTHREAD_MUTEX_INITIALIZER};
}

void task_lose_patience(struct task *task)
{
    if (task->stall_ms == 0 || task->stall_ms > BRIEF_STALL_MS)
        task->stall_ms = BRIEF_STALL_MS;
}

void task_begin_cleanup(struct task *task, const struct task *of)
{
    task_begin(task, (struct task_callbacks){0}, 1, 0);
    task->stall_ms = of->stall_ms;
    task_lose_patience(task);
}

static bool is_owner(const struct task *task)
{
    return pthread_equal(task->owner, pthread_self()) != 0;
}

static void deliver_notes(struct task *task)
{
    if (task->muted)
        return;
    pthread_mutex_lock(&task->lock);
    struct pending_note *note = task->notes;
    task->notes = NULL;
    pthread_mutex_unlock(&task->lock);

    while (note != NULL) {
        struct pending_note *next = note->next;

        if (note->is_alert && task->callbacks.alert != NULL)
            task->callbacks.alert(task->callbacks.context, note->text);
        else if (task->callbacks.note != NULL)
            task->callbacks.note(task->callbacks.context, note->kind, note->text);
        free(note);
        note = next;
    }
}

void task_end(struct task *task)
{
    deliver_notes(task);
    pthread_mutex_destroy(&task->lock);
}

uint64_t task_rate(const struct task *task)
{
    return task->ignores_rate ? 0 : task->rate_bytes;
}

double task_stall_seconds(const struct task *task)
{
    return task->stall_ms != 0 ? task->stall_ms / 1000.0 : DEFAULT_STALL_SECONDS;
}

static struct nsclone_progress current_progress(const struct task *task)
{
    const struct task_live_progress *live = &task->live;
    struct nsclone_progress progress = task->progress;

    progress.pass = live->pass;
    progress.expected_pause_ms = live->expected_pause_ms;
    progress.change_rate_bytes = live->change_rate_bytes;
    progress.copy_rate_bytes = live->copy_rate_bytes;
    if (live->read_bytes > 0)
        progress.total_bytes = live->read_bytes;
    if (live->read_bytes > progress.done_bytes) {
        const double share_left = 1 - (double)progress.done_bytes / (double)live->read_bytes;

        progress.left_bytes = (uint64_t)(share_left * (double)live->changed_bytes);
    }
    return progress;
}

bool task_is_stopping(struct task *task)
{
    if (is_owner(task) && task->callbacks.progress != NULL) {
        const struct nsclone_progress progress =
            task->muted ? (struct nsclone_progress){0} : current_progress(task);

        if (!task->callbacks.progress(task->callbacks.context, &progress)) {
            task->cancelled = true;
            task_stop(task);
        }
    }
    return task->stopping || (thread_stop_flag != NULL && *thread_stop_flag);
}

bool task_tick(struct task *task, struct error *error)
{
    if (is_owner(task))
        deliver_notes(task);
    if (task_is_stopping(task))
        return fail(error, NSCLONE_CANCELLED, "interrupted");
    return true;
}

void task_stop(struct task *task)
{
    atomic_store(&task->stopping, true);
    pthread_mutex_lock(&task->lock);
    if (task->on_stop != NULL)
        task->on_stop(task->stop_context);
    pthread_mutex_unlock(&task->lock);
}

void task_stop_thread_on(const atomic_bool *flag)
{
    thread_stop_flag = flag;
}

void task_on_stop(struct task *task, void (*on_stop)(void *context), void *context)
{
    pthread_mutex_lock(&task->lock);
    task->on_stop = on_stop;
    task->stop_context = context;
    pthread_mutex_unlock(&task->lock);
}

bool task_sleep(struct task *task, double seconds, struct error *error)
{
    const double until = now_seconds() + seconds;

    while (seconds > 0) {
        const struct timespec step = {
            .tv_nsec = (long)(seconds * 1000 < TASK_TICK_MS ? seconds * 1e9 : TASK_TICK_MS * 1e6)};

        if (!task_tick(task, error))
            return false;
        nanosleep(&step, NULL);
        seconds = until - now_seconds();
    }
    return true;
}

bool task_poll(struct task *task, int fd, short events, struct error *error)
{
    struct pollfd watch = {.fd = fd, .events = events};

    while (task_tick(task, error)) {
        const int ready = poll(&watch, 1, TASK_TICK_MS);

        if (ready > 0)
            return true;
        if (ready < 0 && errno != EINTR)
            return fail(error, NSCLONE_FAILED, "poll: %m");
    }
    return false;
}

__attribute__((format(printf, 4, 0))) static void
add_note(struct task *task, enum nsclone_note kind, bool is_alert, const char *format, va_list arguments)
{
    const bool has_listener = task->callbacks.note != NULL || task->callbacks.alert != NULL;
    struct pending_note *note = has_listener ? calloc(1, sizeof *note) : NULL;

    if (note == NULL)
        return;
    note->kind = kind;
    note->is_alert = is_alert;
    vsnprintf(note->text, sizeof note->text, format, arguments);

    pthread_mutex_lock(&task->lock);
    struct pending_note **last = &task->notes;
    while (*last != NULL)
        last = &(*last)->next;
    *last = note;
    pthread_mutex_unlock(&task->lock);

    if (is_owner(task))
        deliver_notes(task);
}

void task_note(struct task *task, enum nsclone_note kind, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    add_note(task, kind, false, format, arguments);
    va_end(arguments);
}

void task_alert(struct task *task, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    add_note(task, NSCLONE_NOTE_WARNING, true, format, arguments);
    va_end(arguments);
}

void task_stage(struct task *task, const char *stage, uint64_t total_bytes)
{
    assert(is_owner(task));
    task->progress = (struct nsclone_progress){.stage = stage, .total_bytes = total_bytes};
}

void task_advance(struct task *task, uint64_t bytes)
{
    if (is_owner(task))
        task->progress.done_bytes += bytes;
}

bool task_ask(const struct task *task, const char *what)
{
    if (task->callbacks.confirm == NULL)
        return false;
    return task->callbacks.confirm(task->callbacks.context, what);
}

bool task_confirm(struct task *task, enum consent consent, struct error *error, const char *format, ...)
{
    char what[MESSAGE_MAX];
    bool agreed = false;
    va_list arguments;

    if (consent == CONSENT_GIVEN)
        return true;
    va_start(arguments, format);
    vsnprintf(what, sizeof what, format, arguments);
    va_end(arguments);
    if (consent == CONSENT_ASK)
        agreed = task_ask(task, what);
    if (!task_tick(task, error))
        return false;
    if (!agreed)
        return fail(error, NSCLONE_REFUSED, "%s; use --force to overwrite it", what);
    return true;
}

double now_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

struct timespec next_tick(clockid_t clock)
{
    struct timespec until;

    clock_gettime(clock, &until);
    until.tv_nsec += TASK_TICK_MS * 1000000L;
    until.tv_sec += until.tv_nsec / 1000000000L;
    until.tv_nsec %= 1000000000L;
    return until;
}

void wait_a_tick(pthread_cond_t *condition, pthread_mutex_t *lock)
{
    const struct timespec until = next_tick(CLOCK_MONOTONIC);

    pthread_cond_timedwait(condition, lock, &until);
}

void condition_init(pthread_cond_t *condition)
{
    pthread_condattr_t monotonic;

    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(condition, &monotonic);
    pthread_condattr_destroy(&monotonic);
}
