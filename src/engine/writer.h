/* The writing half of the engine: puts batches onto a target in commands that suit it. */
#pragma once

#include "device/device.h"
#include "engine/pipeline.h"

struct writer;

/* Deallocates what the disk will cover, so that a thin target's old blocks leave space for the new ones. */
bool writer_discard_target(struct task *task, struct device *device, uint64_t size_bytes,
                           struct error *error) MUST_CHECK;

/* Prepares to write `disk` onto a target that is settled and large enough. A zoned target's zones are reset
 * at once. Free the writer before the pipeline that its batches come from. */
struct writer *writer_new(struct task *task, struct device *device, const struct disk *disk,
                          enum nsclone_holes holes, bool is_later_pass, struct pipeline *pipeline,
                          struct error *error) MUST_CHECK;
void writer_free(struct writer *writer);
DEFINE_CLEANUP(writer_free, struct writer)

/* As pipeline_next, but while it waits it completes writes and releases the batches that are written. */
bool writer_next_batch(struct writer *writer, struct batch **batch, struct error *error) MUST_CHECK;
/* Batches come in order, from offset 0. The writer releases each batch once it has been written. */
bool writer_put(struct writer *writer, struct batch *batch, struct error *error) MUST_CHECK;
/* Writes what is left, and releases every batch. What lies past the last batch stays as it was. */
bool writer_finish(struct writer *writer, struct error *error) MUST_CHECK;

uint64_t writer_written_bytes(const struct writer *writer);

/* Makes the target's contents durable. Call it after writer_finish. */
bool writer_flush(struct task *task, struct device *device, struct error *error) MUST_CHECK;
