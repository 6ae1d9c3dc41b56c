#include "engine/pipeline.h"

#include "base/background_thread.h"
#include "base/bytes.h"

#include <assert.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#define CODED_STRIDE (3 * BATCH_DATA_BYTES)

_Static_assert(BATCH_CODED_BYTES <= CODED_STRIDE, "a slot has room for a batch's frames");

struct slot {
    struct batch *batch;
    bool worked;
    struct slot *next_free;
};

struct worker {
    struct pipeline *pipeline;
    pthread_t thread;
};

struct pipeline {
    struct task *task;
    struct producer producer;
    struct step steps[STEPS_MAX];
    size_t step_count;
    uint32_t slot_count;
    bool is_brief;
    struct slot *slots;
    uint8_t *data;
    uint8_t *metadata; /* takes no memory unless the disk has metadata */
    uint8_t *coded;
    struct worker *workers; /* and after them, the producer */
    uint32_t started;

    pthread_mutex_t lock;
    pthread_cond_t freed;
    pthread_cond_t published;
    pthread_cond_t turned;
    pthread_cond_t finished;
    struct slot *free;
    struct slot **order; /* the published batches: a ring, indexed by the counts below */
    uint64_t published_count;
    uint64_t claimed_count;          /* by workers */
    uint64_t turn_counts[STEPS_MAX]; /* the batches that have passed each step that is in order */
    uint64_t consumed_count;
    bool produced;
    atomic_bool stopping;
    bool failed;
    struct error error;
};

static bool allocate_data(struct pipeline *pipeline, struct error *error)
{
    pipeline->data = buffer_new(pipeline->slot_count * BATCH_DATA_BYTES, error);
    pipeline->metadata = buffer_new(pipeline->slot_count * BATCH_DATA_BYTES, error);
    pipeline->coded = buffer_new(pipeline->slot_count * CODED_STRIDE, error);
    if (pipeline->data == NULL || pipeline->metadata == NULL || pipeline->coded == NULL)
        return false;
    for (uint32_t i = 0; i < pipeline->slot_count; i++) {
        struct batch *batch = pipeline->slots[i].batch;

        batch->payload.data = pipeline->data + i * BATCH_DATA_BYTES;
        batch->payload.metadata = pipeline->metadata + i * BATCH_DATA_BYTES;
        batch->coded = pipeline->coded + i * CODED_STRIDE;
        /* Data that does not compress passes this point by a few bytes, which are not worth a huge page. */
        madvise(batch->coded + BATCH_DATA_BYTES, CODED_STRIDE - BATCH_DATA_BYTES, MADV_NOHUGEPAGE);
    }
    return true;
}

static bool allocate_slots(struct pipeline *pipeline, struct error *error)
{
    pipeline->slots = allocate(pipeline->slot_count, sizeof(struct slot), error);
    pipeline->order = allocate(pipeline->slot_count, sizeof(struct slot *), error);
    pipeline->workers = allocate(pipeline->task->threads + 1, sizeof(struct worker), error);
    if (pipeline->slots == NULL || pipeline->order == NULL || pipeline->workers == NULL)
        return false;
    for (uint32_t i = pipeline->slot_count; i-- > 0;) {
        struct batch *batch = allocate(1, sizeof *batch, error);

        if (batch == NULL)
            return false;
        batch->slot = i;
        pipeline->slots[i] = (struct slot){.batch = batch, .next_free = pipeline->free};
        pipeline->free = &pipeline->slots[i];
    }
    if (pipeline->producer.is_tables_only)
        return true;
    return allocate_data(pipeline, error);
}

struct pipeline *pipeline_new(struct task *task, struct producer producer, struct error *error)
{
    struct pipeline *pipeline = allocate(1, sizeof *pipeline, error);

    if (pipeline == NULL)
        return NULL;
    pipeline->task = task;
    pipeline->producer = producer;
    pipeline->slot_count = task->threads + producer.spare_batches;
    pthread_mutex_init(&pipeline->lock, NULL);
    condition_init(&pipeline->freed);
    condition_init(&pipeline->published);
    condition_init(&pipeline->turned);
    condition_init(&pipeline->finished);
    if (allocate_slots(pipeline, error))
        return pipeline;
    pipeline_free(pipeline);
    return NULL;
}

void pipeline_add_step(struct pipeline *pipeline, struct step step)
{
    assert(pipeline->started == 0 && pipeline->step_count < STEPS_MAX);
    pipeline->steps[pipeline->step_count++] = step;
}

void pipeline_move_last_step_first(struct pipeline *pipeline)
{
    const struct step step = pipeline->steps[pipeline->step_count - 1];

    assert(pipeline->started == 0);
    memmove(&pipeline->steps[1], &pipeline->steps[0], (pipeline->step_count - 1) * sizeof step);
    pipeline->steps[0] = step;
}

/* With the lock held. */
static void record_result(struct pipeline *pipeline, bool ok, const struct error *error)
{
    if (!ok && !pipeline->failed) {
        pipeline->failed = true;
        pipeline->error = *error;
    }
    pthread_cond_signal(&pipeline->finished);
}

/* Under SCHED_BATCH, a thread that wakes up preempts neither the kernel's threads, which move the data, nor
 * another program. */
static void introduce_thread(struct pipeline *pipeline, const char *name)
{
    task_stop_thread_on(&pipeline->stopping);
    pthread_setname_np(pthread_self(), name);
    if (sched_getscheduler(0) == SCHED_OTHER)
        sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0});
}

static void *run_producer(void *argument)
{
    const struct worker *worker = argument;
    struct pipeline *pipeline = worker->pipeline;
    struct error error;
    introduce_thread(pipeline, "nsclone-produce");

    const bool ok = pipeline->producer.produce(pipeline->producer.context, &error);

    pthread_mutex_lock(&pipeline->lock);
    pipeline->produced = true;
    record_result(pipeline, ok, &error);
    pthread_mutex_unlock(&pipeline->lock);
    return NULL;
}

static bool await_turn(struct pipeline *pipeline, size_t step, uint64_t number, struct error *error)
{
    pthread_mutex_lock(&pipeline->lock);
    while (pipeline->turn_counts[step] != number && !pipeline->stopping)
        pthread_cond_wait(&pipeline->turned, &pipeline->lock);
    pthread_mutex_unlock(&pipeline->lock);
    if (pipeline->stopping)
        return fail(error, NSCLONE_CANCELLED, "interrupted");
    return true;
}

static void pass_turn(struct pipeline *pipeline, size_t step)
{
    pthread_mutex_lock(&pipeline->lock);
    pipeline->turn_counts[step]++;
    pthread_cond_broadcast(&pipeline->turned);
    pthread_mutex_unlock(&pipeline->lock);
}

static bool work_on(struct pipeline *pipeline, uint32_t thread, uint64_t number, struct batch *batch,
                    struct error *error)
{
    batch->work_seconds = 0;
    for (size_t i = 0; i < pipeline->step_count; i++) {
        const struct step *step = &pipeline->steps[i];

        if (step->in_order && !await_turn(pipeline, i, number, error))
            return false;

        const double began_at = now_seconds();

        if (!step->work(step->context, thread, batch, error))
            return false;
        /* A step that is in order mostly waits for a baseline. */
        if (step->in_order)
            pass_turn(pipeline, i);
        else
            batch->work_seconds += now_seconds() - began_at;
    }
    return true;
}

static void *run_worker(void *argument)
{
    const struct worker *worker = argument;
    struct pipeline *pipeline = worker->pipeline;
    const uint32_t thread = (uint32_t)(worker - pipeline->workers);
    struct error error;

    introduce_thread(pipeline, "nsclone-work");
    pthread_mutex_lock(&pipeline->lock);
    while (!pipeline->stopping) {
        if (pipeline->claimed_count == pipeline->published_count) {
            pthread_cond_wait(&pipeline->published, &pipeline->lock);
            continue;
        }

        const uint64_t number = pipeline->claimed_count++;
        struct slot *slot = pipeline->order[number % pipeline->slot_count];

        pthread_mutex_unlock(&pipeline->lock);
        const bool ok = work_on(pipeline, thread, number, slot->batch, &error);
        pthread_mutex_lock(&pipeline->lock);
        slot->worked = ok;
        record_result(pipeline, ok, &error);
    }
    pthread_mutex_unlock(&pipeline->lock);
    return NULL;
}

bool pipeline_start(struct pipeline *pipeline, struct error *error)
{
    const uint32_t workers = pipeline->step_count > 0 ? pipeline->task->threads : 0;

    for (; pipeline->started <= workers; pipeline->started++) {
        struct worker *worker = &pipeline->workers[pipeline->started];

        worker->pipeline = pipeline;

        const int errnum =
            thread_start(&worker->thread, pipeline->started < workers ? run_worker : run_producer, worker);

        if (errnum != 0)
            return fail(error, NSCLONE_FAILED, "cannot start a thread: %s; try fewer --threads",
                        strerror(errnum));
    }
    return true;
}

void pipeline_stop(struct pipeline *pipeline)
{
    pthread_mutex_lock(&pipeline->lock);
    pipeline->stopping = true;
    pthread_cond_broadcast(&pipeline->published);
    pthread_cond_broadcast(&pipeline->turned);
    pthread_cond_broadcast(&pipeline->freed);
    pthread_mutex_unlock(&pipeline->lock);

    for (; pipeline->started > 0; pipeline->started--)
        pthread_join(pipeline->workers[pipeline->started - 1].thread, NULL);
}

void pipeline_free(struct pipeline *pipeline)
{
    pipeline_stop(pipeline);
    for (uint32_t i = 0; pipeline->slots != NULL && i < pipeline->slot_count; i++)
        free(pipeline->slots[i].batch);
    buffer_free(pipeline->data, pipeline->slot_count * BATCH_DATA_BYTES);
    buffer_free(pipeline->metadata, pipeline->slot_count * BATCH_DATA_BYTES);
    buffer_free(pipeline->coded, pipeline->slot_count * CODED_STRIDE);
    pthread_cond_destroy(&pipeline->freed);
    pthread_cond_destroy(&pipeline->published);
    pthread_cond_destroy(&pipeline->turned);
    pthread_cond_destroy(&pipeline->finished);
    pthread_mutex_destroy(&pipeline->lock);
    free(pipeline->workers);
    free(pipeline->order);
    free(pipeline->slots);
    free(pipeline);
}

uint32_t pipeline_slots(const struct pipeline *pipeline)
{
    return pipeline->slot_count;
}

void pipeline_expect_little(struct pipeline *pipeline)
{
    pipeline->is_brief = true;
}

uint8_t *pipeline_area(const struct pipeline *pipeline, size_t *bytes)
{
    *bytes = pipeline->is_brief ? 0 : pipeline->slot_count * BATCH_DATA_BYTES;
    return pipeline->is_brief ? NULL : pipeline->data;
}

struct batch *pipeline_acquire(struct pipeline *pipeline, bool wait)
{
    pthread_mutex_lock(&pipeline->lock);
    if (pipeline->free == NULL && wait && !pipeline->stopping)
        wait_a_tick(&pipeline->freed, &pipeline->lock);

    struct slot *slot = pipeline->free;

    if (slot != NULL)
        pipeline->free = slot->next_free;
    pthread_mutex_unlock(&pipeline->lock);
    return slot != NULL ? slot->batch : NULL;
}

struct batch *pipeline_await_free_batch(struct pipeline *pipeline, struct error *error)
{
    struct batch *batch = NULL;

    while (batch == NULL && task_tick(pipeline->task, error))
        batch = pipeline_acquire(pipeline, true);
    return batch;
}

void pipeline_publish(struct pipeline *pipeline, struct batch *batch)
{
    struct slot *slot = &pipeline->slots[batch->slot];

    pthread_mutex_lock(&pipeline->lock);
    slot->worked = pipeline->step_count == 0;
    pipeline->order[pipeline->published_count++ % pipeline->slot_count] = slot;
    pthread_cond_signal(slot->worked ? &pipeline->finished : &pipeline->published);
    pthread_mutex_unlock(&pipeline->lock);
}

/* With the lock held. */
static bool is_ready(const struct pipeline *pipeline)
{
    if (pipeline->failed)
        return true;
    if (pipeline->consumed_count == pipeline->published_count)
        return pipeline->produced;
    return pipeline->order[pipeline->consumed_count % pipeline->slot_count]->worked;
}

bool pipeline_is_ready(struct pipeline *pipeline)
{
    pthread_mutex_lock(&pipeline->lock);
    const bool ready = is_ready(pipeline);
    pthread_mutex_unlock(&pipeline->lock);
    return ready;
}

bool pipeline_next(struct pipeline *pipeline, struct batch **batch, struct error *error)
{
    bool ready = false;
    bool failed = false;

    *batch = NULL;
    while (!ready) {
        if (!task_tick(pipeline->task, error))
            return false;
        pthread_mutex_lock(&pipeline->lock);
        if (!is_ready(pipeline))
            wait_a_tick(&pipeline->finished, &pipeline->lock);
        ready = is_ready(pipeline);
        failed = pipeline->failed;
        if (failed)
            *error = pipeline->error;
        else if (ready && pipeline->consumed_count < pipeline->published_count)
            *batch = pipeline->order[pipeline->consumed_count++ % pipeline->slot_count]->batch;
        pthread_mutex_unlock(&pipeline->lock);
    }
    if (*batch != NULL)
        task_advance(pipeline->task, (*batch)->progress_bytes);
    return !failed;
}

void pipeline_release(struct pipeline *pipeline, struct batch *batch)
{
    struct slot *slot = &pipeline->slots[batch->slot];

    pthread_mutex_lock(&pipeline->lock);
    slot->next_free = pipeline->free;
    pipeline->free = slot;
    pthread_cond_signal(&pipeline->freed);
    pthread_mutex_unlock(&pipeline->lock);
}
