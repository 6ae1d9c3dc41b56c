#include "base/background_thread.h"

#include <assert.h>
#include <signal.h>

int thread_start(pthread_t *thread, void *(*run)(void *), void *argument)
{
    sigset_t all;
    sigset_t before;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);

    const int errnum = pthread_create(thread, NULL, run, argument);

    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return errnum;
}

static void *run_background(void *argument)
{
    struct background_thread *background = argument;

    task_stop_thread_on(&background->is_cancelled);
    background->failed = !background->run(background->context, &background->error);
    return NULL;
}

void background_start(struct background_thread *background, bool (*run)(void *context, struct error *error),
                      void *context)
{
    assert(!background->running);
    background->run = run;
    background->context = context;
    background->is_cancelled = false;
    background->running = thread_start(&background->thread, run_background, background) == 0;
    if (!background->running)
        background->failed = !run(context, &background->error);
}

bool background_is_busy(struct background_thread *background)
{
    if (background->running)
        background->running = pthread_tryjoin_np(background->thread, NULL) != 0;
    return background->running;
}

bool background_wait(struct background_thread *background, struct task *task, struct error *error)
{
    while (background->running) {
        if (!task_tick(task, error)) {
            background_cancel(background);
            return false;
        }

        const struct timespec until = next_tick(CLOCK_REALTIME);

        background->running = pthread_timedjoin_np(background->thread, NULL, &until) != 0;
    }
    if (!background->failed)
        return true;
    *error = background->error;
    background->failed = false;
    return false;
}

const struct error *background_join(struct background_thread *background)
{
    if (background->running)
        pthread_join(background->thread, NULL);

    const struct error *error = background->failed ? &background->error : NULL;

    background->running = false;
    background->failed = false;
    return error;
}

void background_cancel(struct background_thread *background)
{
    background->is_cancelled = true;
    background_join(background);
}
