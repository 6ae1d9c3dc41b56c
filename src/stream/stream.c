#include "stream/stream.h"

void stream_add_filter(struct stream *stream, struct filter filter)
{
    pipeline_add_step(stream->pipeline, filter.step);
    stream->filters[stream->filter_count++] = filter;
    stream->takes_early_filter &= filter.allows_unwanted_leaves;
}

void stream_add_early_filter(struct stream *stream, struct filter filter)
{
    const bool goes_first = stream->takes_early_filter;

    stream_add_filter(stream, filter);
    if (goes_first)
        pipeline_move_last_step_first(stream->pipeline);
}

bool stream_start(struct stream *stream, struct error *error)
{
    if (stream->is_started)
        return true;
    stream->is_started = true;
    return pipeline_start(stream->pipeline, error);
}

bool stream_take(struct stream *stream, struct batch **batch, struct error *error)
{
    if (!stream_start(stream, error) || !pipeline_next(stream->pipeline, batch, error))
        return false;
    if (*batch != NULL)
        stream->data_bytes += batch_bytes_of(*batch, EXTENT_DATA);
    return true;
}

void stream_release(struct stream *stream, struct batch *batch)
{
    pipeline_release(stream->pipeline, batch);
}

bool stream_next(struct stream *stream, struct batch **batch, struct error *error)
{
    if (stream->batch != NULL)
        stream_release(stream, TAKE(stream->batch));
    if (!stream_take(stream, &stream->batch, error))
        return false;
    *batch = stream->batch;
    return true;
}

bool stream_for_each(struct stream *stream,
                     bool (*visit)(void *context, const struct batch *batch, struct error *error),
                     void *context, struct error *error)
{
    struct batch *batch = NULL;

    while (stream_next(stream, &batch, error)) {
        if (batch == NULL)
            return true;
        if (visit != NULL && !visit(context, batch, error))
            return false;
    }
    return false;
}

void stream_close(struct stream *stream)
{
    if (stream == NULL)
        return;

    struct pipeline *pipeline = stream->pipeline;

    if (pipeline != NULL)
        pipeline_stop(pipeline);
    for (size_t i = 0; i < stream->filter_count; i++) {
        if (stream->filters[i].free != NULL)
            stream->filters[i].free(stream->filters[i].step.context);
    }
    stream->free(stream);
    if (pipeline != NULL)
        pipeline_free(pipeline);
}
