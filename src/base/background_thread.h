/* Work that runs on a thread of its own while the caller goes on. */
#pragma once

#include "base/task.h"

/* Starts zeroed, and may be used again after background_wait or background_join. */
struct background_thread {
    bool (*run)(void *context, struct error *error);
    void *context;
    pthread_t thread;
    atomic_bool is_cancelled;
    bool running;
    bool failed;
    struct error error;
};

/* As pthread_create, but the new thread blocks all signals, which are for the threads of the library's
 * caller. */
int thread_start(pthread_t *thread, void *(*run)(void *), void *argument) MUST_CHECK;

/* If no thread can be started, calls `run` at once instead. `run` must return soon after task_tick fails. */
void background_start(struct background_thread *background, bool (*run)(void *context, struct error *error),
                      void *context);

/* Whether `run` is still at work. */
bool background_is_busy(struct background_thread *background);

/* Returns the result of `run`, or true if nothing was started. Fails too if the job is stopped meanwhile. The
 * thread has ended in every case. */
bool background_wait(struct background_thread *background, struct task *task, struct error *error) MUST_CHECK;

/* Waits for the thread to end, even if the job is stopped. Gives the error of `run`, or NULL. */
const struct error *background_join(struct background_thread *background);

/* Makes task_tick fail on the thread, waits for it to end, and discards its result. The job can go on. */
void background_cancel(struct background_thread *background);
