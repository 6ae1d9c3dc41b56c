#include "api/run.h"

#include "api/facts.h"
#include "base/cpus.h"
#include "target/target.h"

#include <inttypes.h>

static bool check_nothing_lost(const struct job *job, struct error *error)
{
    if (job->losses.bytes == 0)
        return true;
    report_number(job->report, "lost_bytes", job->losses.bytes);
    return fail(error, NSCLONE_PARTIAL, "finished, but %" PRIu64 " bytes %s", job->losses.bytes,
                job->losses.what_happened);
}

static bool check_call(enum library_verb verb, struct operands operands,
                       const struct nsclone_options *options, struct error *error)
{
    const struct target_settings target = target_settings_of(options);

    return target_check_settings(&target, error) && check_operands(verb, operands, error);
}

static bool run_verb(verb_function *run, struct operands operands, const struct nsclone_options *options,
                     struct nsclone_report *report, struct error *error)
{
    const struct task_callbacks callbacks = {options->context, options->progress, options->note,
                                             options->alert, options->confirm};
    const uint32_t threads =
        options->threads != 0 ? options->threads : (uint32_t)min_u64(usable_cpus(), NSCLONE_THREADS_MAX);
    struct job job = {
        .options = options,
        .losses = {.what_happened = "could not be read", .extents = report_extent_list(report)},
        .report = report,
    };

    task_begin(&job.task, callbacks, threads, options->rate_bytes);
    job.task.stall_ms = options->timeout_ms;

    const bool ok = run(&job, operands, error);

    task_end(&job.task);
    keys_free(job.keys);
    report_partitions(report, &job.partitions);
    free(job.partitions.regions);
    if (!ok)
        return false;
    return check_nothing_lost(&job, error);
}

enum nsclone_status job_run(enum library_verb verb, verb_function *run, struct operands operands,
                            const struct nsclone_options *options, struct nsclone_report **report)
{
    const double started = now_seconds();
    struct nsclone_options adopted;
    struct error error = {0};
    bool ok = false;

    *report = report_new();
    if (*report == NULL)
        return NSCLONE_FAILED;
    if (options_adopt(&adopted, options, verb, &error) && check_call(verb, operands, &adopted, &error))
        ok = run_verb(run, operands, &adopted, *report, &error);
    if (verb != VERB_READER)
        report_real(*report, "seconds", now_seconds() - started);
    return report_end(*report, ok ? NULL : &error);
}
