/* A disk as a stream of batches: the one interface between whatever holds a disk and whatever takes it.
 *
 * A reader (device_reader.h, image_reader.h, memory_reader.h) opens a stream. Filters (filters.h,
 * delta/unchanged_filter.h) are added to it. Then a sink (sink.h) takes its batches, or the caller does. The
 * batches ascend, and cover the disk without gaps. A live image that comes through a pipe covers it once for
 * each pass. */
#pragma once

#include "engine/pipeline.h"

struct filter {
    struct step step;
    void (*free)(void *context); /* for the step's context, when the stream is closed; may be NULL */
    /* It works although the data of an unwanted leaf is missing. See stream_add_early_filter. */
    bool allows_unwanted_leaves;
};

/* A reader embeds this. */
struct stream {
    struct task *task;
    struct pipeline *pipeline;
    void (*free)(struct stream *stream); /* frees the reader, once its threads have ended */

    struct filter filters[STEPS_MAX];
    size_t filter_count;
    bool has_fingerprints;   /* its leaves have them, after the filters that were added so far */
    bool takes_early_filter; /* set by a reader that has the leaf digests before the data */
    bool is_started;
    struct batch *batch; /* the one that stream_next gave last */
    uint64_t data_bytes; /* in all the batches that it has given */
};

/* Before the stream has started. Filters see a batch in the order in which they were added. */
void stream_add_filter(struct stream *stream, struct filter filter);

/* For a filter that needs only the leaf digests, and marks the leaves that will be dropped as unwanted. It
 * goes first if the reader and all filters so far allow that, so that the reader need not expand those
 * leaves. */
void stream_add_early_filter(struct stream *stream, struct filter filter);

/* Starts to read ahead, unless it has started. stream_next does this too. */
bool stream_start(struct stream *stream, struct error *error) MUST_CHECK;

/* Gives the next batch, which is valid until the next call. After the last, *batch is NULL, and only then is
 * the whole disk known to be intact. For one thread at a time. */
bool stream_next(struct stream *stream, struct batch **batch, struct error *error) MUST_CHECK;

/* As stream_next, for a caller that keeps several batches. It releases each of them, in any order. */
bool stream_take(struct stream *stream, struct batch **batch, struct error *error) MUST_CHECK;
void stream_release(struct stream *stream, struct batch *batch);

/* Reads to the end, and shows each batch to `visit`, which may be NULL. */
bool stream_for_each(struct stream *stream,
                     bool (*visit)(void *context, const struct batch *batch, struct error *error),
                     void *context, struct error *error) MUST_CHECK;

/* At any time, also before the end or after a failure. The job can go on. Accepts NULL. */
void stream_close(struct stream *stream);
DEFINE_CLEANUP(stream_close, struct stream)
