/* nsclone migrate SOURCE [HOST:]TARGET */
#include "api/facts.h"
#include "api/run.h"
#include "source/wrapped_disk.h"
#include "target/target_digests.h"

#include <string.h>

/* `host` is empty for this one. */
static struct text how_to_resume(const char *host, const char *new_namespace)
{
    const bool is_ipv6 = strchr(host, ':') != NULL;
    const char *at = strrchr(host, '@');
    const char *address = at != NULL ? at + 1 : host;
    const struct text target =
        text_printf("%.*s%s%s%s%s%s", (int)(address - host), host, is_ipv6 ? "[" : "", address,
                    is_ipv6 ? "]" : "", host[0] != '\0' ? ":" : "", new_namespace);

    return text_printf("migrate to %s with --delta --force, in place of --create and its options",
                       text_quoted(target.s).s);
}

/* Nothing can be said later if this process is killed. */
static void announce_namespace(struct job *job, const char *host, const char *new_namespace)
{
    task_note(&job->task, NSCLONE_NOTE_INFO, "created %s, which stays if the copy is cut; to resume then, %s",
              new_namespace, how_to_resume(host, new_namespace).s);
}

static void advise_resuming(const struct job *job, const char *host, const char *kept_namespace,
                            struct error *error)
{
    if (error->cause == CAUSE_MISFIT)
        return;
    if (kept_namespace != NULL)
        error_append(error, ". To resume, %s", how_to_resume(host, kept_namespace).s);
    else if (!job_has(job, NSCLONE_CREATE))
        error_append(error, ". To resume, run the migration again with --delta --force");
}

/* A live source may be partitioned anew, or its file system grown, while it is copied. */
static bool run_copy(struct copy *copy, struct fit *fit, struct sink *sink, struct baseline *baseline,
                     struct error *error)
{
    copy->source.left_out_bytes = fit->result.left_out_bytes;
    if (!copy_run(copy, sink, baseline, error))
        return false;
    if (!copy->source.settings.is_live && !copy->source.is_inconsistent)
        return true;
    return fit_confirm(fit, error);
}

/* After any failure. `room_bytes` is from the target's result. A receiver that refuses hangs up, and so has
 * stopped the job's task. */
static void advise_fitting(struct job *job, struct device *source, uint64_t room_bytes, struct error *error)
{
    struct fit fit = {0};
    struct task task;

    if (room_bytes == 0 || job_has(job, NSCLONE_FIT))
        return;
    task_begin_cleanup(&task, &job->task);
    fit_of_device(&fit, &task, source, job->options->map);
    fit_advise(&fit, room_bytes, error);
    report_fit(job->report, &fit.result);
    fit_close(&fit);
    task_end(&task);
}

static bool copy_to_target(struct job *job, struct copy *copy, struct fit *fit, struct target *target,
                           const char *name, struct error *error)
{
    const struct source *source = &copy->source;
    const struct target_settings settings = target_settings_of(job->options);
    const struct contents contents = {
        .disk = source->device->disk,
        .fitter = &fit->fitter,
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
    target_allow_resuming(target);
    if (target->keeps_namespace)
        announce_namespace(job, "", target->sink.name);
    if (!run_copy(copy, fit, &target->sink, settings.delta ? &digests.baseline : NULL, error))
        return false;
    return target_finish(target, copy->summary.has_digest ? copy->summary.digest : NULL, error);
}

static bool migrate_locally(struct job *job, struct copy *copy, struct fit *fit, const char *name,
                            struct error *error)
{
    struct target target = {0};
    const bool is_copied = copy_to_target(job, copy, fit, &target, name, error);

    if (!is_copied)
        advise_fitting(job, copy->source.device, target.result.room_bytes, error);

    /* The target is closed before --on-resume, which may want to use it. */
    target_close(&target, is_copied ? NULL : error);
    if (!is_copied && (target.is_touched || target.keeps_namespace) && target.file.name == NULL)
        advise_resuming(job, "", target.keeps_namespace ? target.sink.name : NULL, error);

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

static bool copy_to_sender(struct job *job, struct copy *copy, struct fit *fit, struct sender *sender,
                           const struct location *location, struct error *error)
{
    struct sender_settings settings = sender_settings_of(job);

    settings.fit = fit;
    if (!sender_open(sender, location, &copy->source, copy_header(copy), settings, &job->losses, error))
        return false;
    if (settings.target.dry_run)
        return true;

    if (sender->result.keeps_namespace)
        announce_namespace(job, location->host, sender->sink.name);
    if (!run_copy(copy, fit, &sender->sink, settings.target.delta ? &sender->remote.baseline : NULL, error))
        return false;
    return sender_finish(sender, &copy->summary, error);
}

static bool migrate_to_host(struct job *job, struct copy *copy, struct fit *fit,
                            const struct location *location, struct error *error)
{
    CLEANUP(freep) struct sender *sender = allocate(1, sizeof *sender, error);

    if (sender == NULL)
        return copy_close(copy, false, error);

    bool ok = copy_to_sender(job, copy, fit, sender, location, error);

    if (!ok) {
        sender_explain(sender, error);
        advise_fitting(job, copy->source.device, sender_room_bytes(sender), error);
    }
    if (!ok && job_has(job, NSCLONE_CREATE))
        sender_mention_namespace(sender, error);
    if (!ok && sender->result.was_ready)
        advise_resuming(job, location->host, sender->result.keeps_namespace ? sender->sink.name : NULL,
                        error);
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
    CLEANUP(fit_close) struct fit fit = {0};

    if (!location_parse(operands.second, &location, error))
        return false;
    if (!copy_open(&copy, &job->task, operands.first, copy_settings_of(job), error)) {
        report_copy(job->report, &copy);
        return copy_close(&copy, false, error);
    }
    fit_of_device(&fit, &job->task, copy.source.device, job->options->map);

    const bool ok = location.host[0] != '\0' ? migrate_to_host(job, &copy, &fit, &location, error)
                                             : migrate_locally(job, &copy, &fit, location.path, error);

    report_fit(job->report, &fit.result);
    return ok;
}

enum nsclone_status nsclone_migrate(const char *source, const char *target,
                                    const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_MIGRATE, migrate, (struct operands){.first = source, .second = target}, options,
                   report);
}
