/* A running job's link to its caller: progress, notes, questions and cancellation, and the CPUs and the rate
 * that the job may use. Any thread may use a task. The callbacks run only on its owner, the thread that began
 * it. */
#pragma once

#include "base/error.h"

#include <pthread.h>
#include <stdatomic.h>
#include <time.h>

/* No wait may last longer than this without a call of task_tick. */
#define TASK_TICK_MS 50

/* As in struct nsclone_options. */
struct task_callbacks {
    void *context;
    bool (*progress)(void *context, const struct nsclone_progress *progress);
    void (*note)(void *context, enum nsclone_note kind, const char *text);
    void (*alert)(void *context, const char *text);
    bool (*confirm)(void *context, const char *what);
};

/* What a live copy adds to the progress of a pass, as in struct nsclone_progress. */
struct task_live_progress {
    uint32_t pass;
    uint32_t expected_pause_ms;
    uint64_t changed_bytes; /* that the pass copies */
    uint64_t read_bytes;    /* that it reads for them; 0 if it reads everything */
    uint64_t change_rate_bytes;
    uint64_t copy_rate_bytes;
};

struct task {
    struct task_callbacks callbacks;
    uint32_t threads;            /* how many may compute at once */
    _Atomic uint64_t rate_bytes; /* a second; 0 for no limit */
    atomic_bool ignores_rate;    /* set while a paused workload waits for the copy */
    _Atomic uint32_t stall_ms;   /* how long a remote store may make no progress; 0 for the default */
    pthread_t owner;
    atomic_bool stopping;
    bool cancelled;                   /* the progress callback asked to stop */
    struct nsclone_progress progress; /* only the owner uses it */
    struct task_live_progress live;   /* likewise; zeroed except during the passes of a live copy */
    bool muted; /* notes and progress are held back, since the caller's output may be frozen */

    pthread_mutex_t lock; /* over the rest */
    struct pending_note *notes;
    void (*on_stop)(void *context);
    void *stop_context;
};

/* Whether something that exists may be overwritten. */
enum consent {
    CONSENT_ASK,
    CONSENT_GIVEN,    /* --force */
    CONSENT_WITHHELD, /* a dry run refuses without asking */
};

static inline enum consent consent_from(bool force, bool is_dry_run)
{
    if (force)
        return CONSENT_GIVEN;
    return is_dry_run ? CONSENT_WITHHELD : CONSENT_ASK;
}

void task_begin(struct task *task, struct task_callbacks callbacks, uint32_t threads, uint64_t rate_bytes);
/* Begins a task for cleaning up after another, which may have been stopped. It cannot be cancelled, and so
 * has little patience. */
void task_begin_cleanup(struct task *task, const struct task *of);
void task_end(struct task *task);

/* The limit that holds now, in bytes a second; 0 for none. */
uint64_t task_rate(const struct task *task);

double task_stall_seconds(const struct task *task);

/* After a store has stalled: what is left of the job waits only briefly for it. */
void task_lose_patience(struct task *task);

/* Delivers progress and notes. Fails with NSCLONE_CANCELLED once the task or this thread is to stop. */
bool task_tick(struct task *task, struct error *error) MUST_CHECK;

/* As task_tick, but delivers no notes. For code that the note callback may itself call. */
bool task_is_stopping(struct task *task);

/* Makes every later task_tick fail. */
void task_stop(struct task *task);

/* From now on, task_tick on the calling thread also fails once *flag is set. That ends one thread's waits,
 * and leaves the task running. */
void task_stop_thread_on(const atomic_bool *flag);

/* Sets a function that task_stop calls, on whichever thread stops the task. NULL removes it. */
void task_on_stop(struct task *task, void (*on_stop)(void *context), void *context);

bool task_sleep(struct task *task, double seconds, struct error *error) MUST_CHECK;

/* Waits until `fd` has one of the poll `events`, or has ended. */
bool task_poll(struct task *task, int fd, short events, struct error *error) MUST_CHECK;

void task_note(struct task *task, enum nsclone_note kind, const char *format, ...) PRINTF_LIKE(3);

/* A warning that data is at risk, which the command prints even with --quiet. */
void task_alert(struct task *task, const char *format, ...) PRINTF_LIKE(2);

/* Begins a new stage of progress. For the owner only. */
void task_stage(struct task *task, const char *stage, uint64_t total_bytes);

/* Adds to the progress. On any thread but the owner, it does nothing. */
void task_advance(struct task *task, uint64_t bytes);

/* Asks the user whether something may be overwritten. The answer is no if nobody can be asked. */
bool task_ask(const struct task *task, const char *what);

/* Fails with NSCLONE_REFUSED unless the user agrees to lose what `format` describes. */
bool task_confirm(struct task *task, enum consent consent, struct error *error, const char *format, ...)
    PRINTF_LIKE(4) MUST_CHECK;

/* By the monotonic clock. */
double now_seconds(void);

/* The time one tick from now, for a timed wait. */
struct timespec next_tick(clockid_t clock);

/* wait_a_tick waits for a condition for at most a tick. The condition must come from condition_init. */
void condition_init(pthread_cond_t *condition);
void wait_a_tick(pthread_cond_t *condition, pthread_mutex_t *lock);
