/* nsclone migrate SOURCE [HOST:]TARGET */
#include "api/facts.h"
#include "api/run.h"
#include "source/wrapped_disk.h"
#include "target/target_digests.h"

static void advise_resuming(const struct job *job, struct error *error)
{
    if (!job_has(job, NSCLONE_CREATE))
        error_append(error, ". To resume, run the migration again with --delta --force");
}

static bool copy_to_target(struct job *job, struct copy *copy, struct target *target, const char *name,
                           struct error *error)
{
    const struct source *source = &copy->source;
    const struct target_settings settings = target_settings_of(job->options);
    const struct contents contents = {
        .disk = source->device->disk,
        .has_passes = source->settings.is_live,
        .source = source,
        .origin = &source->device->status,
        .source_name = source->device->name,
        .container = source->container,
    };
    CLEANUP(target_digests_close) struct target_digests digests = {0};

    if (!target_open(target, &job->task, name, contents, settings, &job->losses, error))
        return false;
    warn_of_container(&job->task, source->container, source->device->name);
    if (settings.dry_run)
        return true;

    if (settings.delta && !target_digests_start(&digests, target, error))
        return false;
    if (!target_prepare(target, error))
        return false;
    if (!copy_run(copy, &target->sink, settings.delta ? &digests.baseline : NULL, error))
        return false;
    return target_finish(target, copy->summary.has_digest ? copy->summary.digest : NULL, error);
}

static bool migrate_locally(struct job *job, struct copy *copy, const char *name, struct error *error)
{
    struct target target = {0};
    const bool is_copied = copy_to_target(job, copy, &target, name, error);

    /* The target is closed before --on-resume, which may want to use it. */
    target_close(&target, is_copied ? NULL : error);
    if (!is_copied && target.is_touched && target.file.name == NULL)
        advise_resuming(job, error);

    const bool ok = copy_close(copy, is_copied, error);

    report_copy(job->report, copy);
    report_target(job->report, &target);
    if (is_copied && job_has(job, NSCLONE_DRY_RUN)) {
        report_boolean(job->report, "dry_run", true);
    } else if (is_copied) {
        report_number(job->report, "data_bytes", target.result.data_bytes);
        report_boolean(job->report, "inconsistent", copy->summary.is_inconsistent);
        report_text(job->report, "digest", text_hex(target.result.digest, DIGEST_BYTES).s);
    }
    return ok;
}

static bool copy_to_sender(struct job *job, struct copy *copy, struct sender *sender,
                           const struct location *location, struct error *error)
{
    const struct sender_settings settings = sender_settings_of(job);

    if (!sender_open(sender, location, &copy->source, copy_header(copy), settings, &job->losses, error))
        return false;
    if (settings.target.dry_run)
        return true;

    if (!copy_run(copy, &sender->sink, settings.target.delta ? &sender->remote.baseline : NULL, error))
        return false;
    return sender_finish(sender, &copy->summary, error);
}

static bool migrate_to_host(struct job *job, struct copy *copy, const struct location *location,
                            struct error *error)
{
    CLEANUP(freep) struct sender *sender = allocate(1, sizeof *sender, error);

    if (sender == NULL)
        return copy_close(copy, false, error);

    bool ok = copy_to_sender(job, copy, sender, location, error);

    if (!ok)
        sender_explain(sender, error);
    if (!ok && sender->result.was_ready)
        advise_resuming(job, error);
    ok = copy_close(copy, ok, error);
    sender_close(sender);

    report_copy(job->report, copy);
    report_text(job->report, "host", location->host);
    report_text(job->report, "target", location->path);
    report_image(job->report, &sender->writer.result);
    for (size_t i = 0; i < RELAYED_FACTS; i++) {
        if (sender->result.relayed[i].fact.key != NULL)
            report_fact(job->report, sender->result.relayed[i].fact);
    }
    if (sender->result.has_sent_header && job_has(job, NSCLONE_DRY_RUN))
        report_boolean(job->report, "dry_run", true);
    if (sender->result.is_complete) {
        report_number(job->report, "sent_bytes", sender->result.sent_bytes);
        report_number(job->report, "received_bytes", sender->result.received_bytes);
    }
    return ok;
}

static bool migrate(struct job *job, struct operands operands, struct error *error)
{
    struct location location;
    struct copy copy = {0};

    if (!location_parse(operands.second, &location, error))
        return false;
    if (!copy_open(&copy, &job->task, operands.first, copy_settings_of(job), error)) {
        report_copy(job->report, &copy);
        return copy_close(&copy, false, error);
    }
    if (location.host[0] != '\0')
        return migrate_to_host(job, &copy, &location, error);
    return migrate_locally(job, &copy, location.path, error);
}

enum nsclone_status nsclone_migrate(const char *source, const char *target,
                                    const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_MIGRATE, migrate, (struct operands){.first = source, .second = target}, options,
                   report);
}
