#include "live/pause_limit.h"

#define TRIAL_SECONDS 2.0

/* Reads for at most `allowed_seconds`, and works out how long the whole source would take at that pace. */
static bool time_reading(struct task *task, const struct source *source, double allowed_seconds,
                         double *needed_seconds, struct error *error)
{
    const struct map_choice choice = {.wanted = source->settings.map.wanted};
    const double began = now_seconds();
    CLEANUP(source_map_close) struct source_map map = {0};

    if (!source_map_open(&map, task, source->device, choice, source->device->disk.size_bytes, error))
        return false;

    struct device_reader_settings settings = source_reader_settings(source, &map);

    settings.with_digests = true;

    CLEANUP(stream_closep) struct stream *stream = device_reader_open(task, settings, error);
    struct batch *batch = NULL;

    if (stream == NULL || !stream_next(stream, &batch, error))
        return false;

    /* Making the map takes its time only once. */
    const double reading_began = now_seconds();

    while (batch != NULL && now_seconds() - reading_began < allowed_seconds) {
        if (!stream_next(stream, &batch, error))
            return false;
    }

    const uint64_t done_bytes = max_u64(task->progress.done_bytes, 1);
    const double factor =
        batch != NULL ? (double)max_u64(map.expected_bytes, done_bytes) / (double)done_bytes : 1;

    *needed_seconds = reading_began - began + factor * (now_seconds() - reading_began);
    return true;
}

static bool is_job_running(void *job_task, const struct nsclone_progress *progress)
{
    (void)progress;
    return !task_is_stopping(job_task);
}

bool check_pause_limit(const struct live *live, struct error *error)
{
    const double limit = live->settings.max_pause_ms / 1000.0;
    double needed_seconds = 0;
    struct task trial; /* without the job's rate, notes and progress */

    if (!live->settings.has_pause_limit)
        return true;
    task_begin(&trial, (struct task_callbacks){.context = live->task, .progress = is_job_running},
               live->task->threads, 0);

    const bool ok = time_reading(&trial, live->source, limit < TRIAL_SECONDS ? limit : TRIAL_SECONDS,
                                 &needed_seconds, error);

    task_end(&trial);
    if (ok && needed_seconds >= limit)
        return fail(
            error, passes_failure_status(live->passes),
            "--max-pause %ums cannot be kept: the pause would be one read of %s, which takes about %.0f "
            "ms; raise the limit, or leave it out",
            live->settings.max_pause_ms, live->source->device->name, needed_seconds * 1000);
    return ok;
}
