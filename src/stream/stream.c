#include "stream/stream.h"

void stream_add_filter(struct stream *stream, struct filter filter)
{
    pipeline_add_step(stream->pipeline, filter.step);
    stream->filters[stream->filter_count++] = filter;
}

bool stream_start(struct stream *stream, struct error *error)
{
    if (stream->is_started)
        return true;
    stream->is_started = true;
    return pipeline_start(stream->pipeline, error);
}

bool stream_next(struct stream *stream, struct batch **batch, struct error *error)
{
    if (stream->batch != NULL)
        pipeline_release(stream->pipeline, TAKE(stream->batch));
    if (!stream_start(stream, error) || !pipeline_next(stream->pipeline, &stream->batch, error))
        return false;
    if (stream->batch != NULL)
        stream->data_bytes += batch_bytes_of(stream->batch, EXTENT_DATA);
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
