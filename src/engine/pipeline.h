/* The threads behind a stream. A producer fills batches, workers take each batch through a list of steps,
 * and one consumer gets the batches in order. A fixed number of batches circulates, which bounds memory and
 * makes the fastest stage wait for the slowest. */
#pragma once

#include "base/batch.h"
#include "base/task.h"

enum {
    STEPS_MAX = 8
};

struct pipeline;

struct producer {
    /* Runs once, on a thread of its own, and returns after the last batch or when task_tick fails. */
    bool (*produce)(void *context, struct error *error);
    void *context;
    uint32_t spare_batches; /* to be filled and consumed, besides one for each worker */
    bool is_tables_only;    /* the batches get no memory for data */
};

/* Work on each batch. A batch goes through all steps on one `thread`, a number below the task's `threads`. */
struct step {
    bool (*work)(void *context, uint32_t thread, struct batch *batch, struct error *error);
    void *context;
    bool in_order; /* the step sees one batch at a time, in the order of the disk */
};

struct pipeline *pipeline_new(struct task *task, struct producer producer, struct error *error) MUST_CHECK;
void pipeline_add_step(struct pipeline *pipeline, struct step step);
void pipeline_move_last_step_first(struct pipeline *pipeline);
bool pipeline_start(struct pipeline *pipeline, struct error *error) MUST_CHECK;

/* Ends the threads, at any time. The task goes on, and the batches' memory stays until pipeline_free. */
void pipeline_stop(struct pipeline *pipeline);
void pipeline_free(struct pipeline *pipeline);

/* The number of batches. Each has a `slot` below it. */
uint32_t pipeline_slots(const struct pipeline *pipeline);

/* The memory that holds the data of all batches, to be registered with a device. It is NULL after
 * pipeline_expect_little, since pinning that memory takes longer than the last pass of a live copy does. */
uint8_t *pipeline_area(const struct pipeline *pipeline, size_t *bytes);
void pipeline_expect_little(struct pipeline *pipeline);

/* For the producer, which publishes batches in the order in which it acquired them. Gives NULL if no batch is
 * free: at once, or with `wait` after a tick. */
struct batch *pipeline_acquire(struct pipeline *pipeline, bool wait);
/* Waits as long as it takes. NULL once the task or the pipeline is to stop. */
struct batch *pipeline_await_free_batch(struct pipeline *pipeline, struct error *error) MUST_CHECK;
void pipeline_publish(struct pipeline *pipeline, struct batch *batch);

/* For the consumer, which may release batches in any order. *batch is NULL after the last. Fails with the
 * first error of the producer or of any step. */
bool pipeline_next(struct pipeline *pipeline, struct batch **batch, struct error *error) MUST_CHECK;
void pipeline_release(struct pipeline *pipeline, struct batch *batch);

/* Whether pipeline_next would return without waiting. */
bool pipeline_is_ready(struct pipeline *pipeline);
