/* nsclone restore IMAGE|DIR TARGET */
#include "api/facts.h"
#include "api/run.h"
#include "backup/choose_point.h"
#include "backup/scrub.h"
#include "base/moment.h"
#include "partition/choose.h"
#include "stream/image_part.h"
#include "target/delta_writing.h"
#include "target/target.h"

enum {
    TRIES_MAX = 3
};

struct restore {
    struct target_settings settings;
    struct image_reader *image;
    struct range part; /* of the image's disk: all of it, or the partition */
    struct fit fit;
    struct target target;
    bool is_checked;
    struct image_result stored;   /* what was known of the image before it was read */
    struct image_result restored; /* and of its disk afterwards */
};

static bool open_image(struct job *job, struct restore *restore, const char *path, struct error *error)
{
    const uint32_t partition = job->options->partition;

    restore->image = image_reader_open(
        &job->task, path, image_settings_of(job, partition != 0 ? VIEW_IN_ORDER : VIEW_DISK), error);
    if (restore->image == NULL)
        return false;
    restore->stored = image_reader_describe(restore->image);
    restore->part = (struct range){0, restore->image->header->disk.size_bytes};
    fit_of_image(&restore->fit, restore->image);
    if (partition == 0)
        return true;
    return partition_choose(restore->image, partition, job_has(job, NSCLONE_DROP_METADATA), &restore->part,
                            error);
}

static bool open_target(struct job *job, struct restore *restore, const char *name, struct error *error)
{
    const struct image_reader *image = restore->image;
    struct contents contents = {
        .disk = image->header->disk,
        .fitter = &restore->fit.fitter,
        .start_bytes = restore->part.start,
        .has_passes = image->chain == NULL && header_is_layered(image->header),
        .image = image,
        .origin = name_is_remote(input_path(image->input)) ? NULL : input_status(image->input),
    };

    if (job->options->partition != 0)
        disk_set_size(&contents.disk, restore->part.end - restore->part.start);
    if (target_open(&restore->target, &job->task, name, contents, restore->settings, &job->losses, error))
        return true;
    if (restore->target.result.room_bytes != 0 && !restore->settings.fit && job->options->partition == 0)
        fit_advise(&restore->fit, restore->target.result.room_bytes, error);
    return false;
}

static struct stream *open_stream(const struct job *job, struct restore *restore, const char *stage,
                                  struct error *error)
{
    const struct image_stream_settings settings = {.stage = stage,
                                                   .drop_metadata = job_has(job, NSCLONE_DROP_METADATA)};

    if (job->options->partition != 0)
        return image_part_stream(restore->image, settings, restore->part, error);
    return fit_image_stream(&restore->fit, settings, false, error);
}

/* For --dry-run --verify: reads all that a restore would. */
static bool check_stream(struct job *job, struct restore *restore, struct error *error)
{
    CLEANUP(stream_closep) struct stream *stream = open_stream(job, restore, "verifying", error);

    if (stream == NULL)
        return false;
    return stream_for_each(stream, job_has(job, NSCLONE_SALVAGE) ? losses_add : NULL, &job->losses, error);
}

static bool write_stream(struct job *job, struct restore *restore, uint8_t digest[DIGEST_BYTES],
                         struct error *error)
{
    struct target *target = &restore->target;

    /* Only a namespace that exists shows how much of the disk it takes. */
    if (target->settings.create && target->settings.fit && !target_prepare(target, error))
        return false;

    CLEANUP(stream_closep) struct stream *stream = open_stream(job, restore, "writing", error);

    if (stream == NULL)
        return false;
    if (target->settings.delta)
        return write_differences(target, TAKE(stream), digest, error);
    return target->sink.write(&target->sink, stream, error);
}

/* Any other stream has checked every leaf before it was written. --delta leaves patched leaves, and a live
 * image in a pipe comes with them. Only the target can put those together. */
static const uint8_t *digest_to_expect(const struct job *job, const struct restore *restore,
                                       const uint8_t *of_delta)
{
    const bool drops_metadata =
        job_has(job, NSCLONE_DROP_METADATA) && restore->image->header->disk.metadata_size != 0;

    if (restore->target.contents.has_passes)
        return drops_metadata ? NULL : decoder_trailer(restore->image->decoder)->digest;
    return restore->settings.delta ? of_delta : NULL;
}

static bool confirm_fit(struct restore *restore, struct error *error)
{
    return !restore->fit.sample.is_piped || fit_confirm(&restore->fit, error);
}

static bool write_target(struct job *job, struct restore *restore, struct error *error)
{
    uint8_t digest[DIGEST_BYTES];

    if (!write_stream(job, restore, digest, error))
        return false;
    restore->restored = image_reader_describe(restore->image);
    return confirm_fit(restore, error) &&
           target_finish(&restore->target, digest_to_expect(job, restore, digest), error);
}

static bool run(struct job *job, struct restore *restore, struct operands operands, struct error *error)
{
    restore->is_checked =
        open_image(job, restore, operands.first, error) && open_target(job, restore, operands.second, error);
    if (!restore->is_checked)
        return false;

    if (!job_has(job, NSCLONE_DRY_RUN)) {
        if (!write_target(job, restore, error))
            return false;
    } else if (!job_has(job, NSCLONE_VERIFY)) {
        return true;
    } else if (!check_stream(job, restore, error) || !confirm_fit(restore, error)) {
        return false;
    }

    if (!job_has(job, NSCLONE_SALVAGE))
        return true;

    const struct range read = {restore->part.start, restore->part.end - restore->fit.result.left_out_bytes};

    return image_reader_add_doubts(restore->image, read, &job->losses, error);
}

/* A new file or namespace does not outlast a failure, and a zoned target takes no --delta. */
static bool can_resume(const struct target *target)
{
    return target->is_touched && target->file.name == NULL && !target->settings.create &&
           target->device->disk.zone_bytes == 0;
}

static void advise_resuming(struct error *error)
{
    if (error->status == NSCLONE_DAMAGED)
        error_append(error, ". Once that is put right, --delta --force resumes the restore");
    else if (error->cause != CAUSE_MISFIT)
        error_append(error, ". To resume, run the restore again with --delta --force");
}

static void report_restore(const struct job *job, const struct restore *restore)
{
    report_image(job->report, &restore->stored);
    report_image(job->report, &restore->restored);
    report_target(job->report, &restore->target);
    report_fit(job->report, &restore->fit.result);
    if (restore->is_checked && job->options->partition != 0) {
        report_number(job->report, "partition", job->options->partition);
        report_number(job->report, "partition_start_bytes", restore->part.start);
        report_number(job->report, "partition_bytes", restore->part.end - restore->part.start);
    }
    if (restore->restored.has_geometry)
        report_number(job->report, "data_bytes", restore->target.result.data_bytes);
    if (restore->is_checked && job_has(job, NSCLONE_DRY_RUN))
        report_boolean(job->report, "dry_run", true);
}

/* The image to restore. For a folder, that is one of its backups. */
struct choice {
    const char *image;
    struct folder folder;
    struct point_wish wish;
    const struct folder_entry *entry; /* NULL unless a folder was given */
};

static void take_entry(struct job *job, struct choice *choice, const struct folder_entry *entry)
{
    const struct text created = text_time(entry->seconds);

    choice->entry = entry;
    choice->image = entry->path;
    task_note(&job->task, NSCLONE_NOTE_INFO, "chose the backup of %s, %s", created.s, entry->path);
    report_text(job->report, "folder", choice->folder.path);
    report_text(job->report, "image", entry->path);
    report_text(job->report, "created", created.s);
}

static bool choose_in_folder(struct job *job, struct choice *choice, const char *path, struct error *error)
{
    folder_init(&choice->folder, &job->task, path, folder_settings_of(job, path));
    if (!scrub_read_unlocked_folder(&choice->folder, false, error))
        return false;

    const struct folder_entry *entry = choose_point(&choice->folder, choice->wish, error);

    if (entry != NULL)
        take_entry(job, choice, entry);
    return entry != NULL;
}

/* After a failure. True if a backup has proved to be damaged, and an earlier one is chosen instead. */
static bool fall_back(struct job *job, const struct restore *restore, struct choice *choice,
                      const struct error *failure)
{
    struct folder *folder = &choice->folder;
    struct error none;

    if (choice->entry == NULL || choice->wish.accepts_damage || !may_mean_damage(failure))
        return false;

    const size_t index = (size_t)(choice->entry - folder->entries);

    scrub_find_damage(folder, index);
    health_save(folder);
    if (health_state(folder, index) < STATE_BROKEN)
        return false;
    /* What this attempt has written would stay in the earlier backup's holes. */
    if (restore->target.is_touched && job->options->holes != NSCLONE_HOLES_ZERO)
        return false;

    const struct folder_entry *earlier = choose_point(folder, choice->wish, &none);

    if (earlier != NULL)
        take_entry(job, choice, earlier);
    return earlier != NULL;
}

/* A local file stays readable while it is open. On a remote store or on NFS, a merge can take it away. The
 * merged image holds the same disk, so the restore starts again. */
static bool may_start_again(struct job *job, const struct restore *restore, struct choice *choice,
                            const struct error *failure)
{
    if (failure->status == NSCLONE_CANCELLED || job->losses.bytes != 0)
        return false;
    if (restore->image == NULL || !image_reader_was_replaced(restore->image))
        return fall_back(job, restore, choice, failure);
    task_note(&job->task, NSCLONE_NOTE_WARNING,
              "the chain of %s was merged or pruned while it was read, so the restore starts again",
              choice->image);
    return true;
}

static bool restore_choice(struct job *job, struct choice *choice, const char *target, struct error *error)
{
    struct target_settings settings = target_settings_of(job->options);
    bool is_touched = false;

    for (int tries = 1;; tries++) {
        struct restore restore = {.settings = settings};
        const bool ok =
            run(job, &restore, (struct operands){.first = choice->image, .second = target}, error);
        const bool starts_again = !ok && tries < TRIES_MAX && may_start_again(job, &restore, choice, error);
        const bool is_resumable = !ok && can_resume(&restore.target);

        if (!ok && is_touched && !restore.target.is_touched) {
            error->status = error->status == NSCLONE_REFUSED ? NSCLONE_FAILED : error->status;
            error_append(error, ". %s may be partly overwritten", target);
        }
        is_touched |= restore.target.is_touched;
        target_close(&restore.target, ok ? NULL : error);
        if (is_resumable)
            advise_resuming(error);
        fit_close(&restore.fit);
        image_reader_close(restore.image);
        if (!starts_again) {
            report_restore(job, &restore);
            return ok;
        }
        if (is_touched)
            settings.consent = CONSENT_GIVEN;
    }
}

static bool restore(struct job *job, struct operands operands, struct error *error)
{
    const char *at = job->options->at;
    struct choice choice = {
        .image = operands.first,
        .wish = {.has_time = at != NULL, .accepts_damage = job_has(job, NSCLONE_SALVAGE)}};
    bool is_folder = false;

    report_text(job->report, "image", operands.first);
    if (at != NULL && !parse_moment(at, &choice.wish.latest_seconds, error))
        return false;
    if (!job_load_keys(job, error) || !store_is_folder(&job->task, operands.first, &is_folder, error))
        return false;
    if (!is_folder && at != NULL)
        return fail(error, NSCLONE_USAGE, "--at chooses among the backups in a folder, and %s is none",
                    operands.first);
    if (!is_folder)
        return restore_choice(job, &choice, operands.second, error);
    if (job->options->parent != NULL)
        return fail(error, NSCLONE_USAGE, "--parent needs one image, not a folder");

    bool ok = choose_in_folder(job, &choice, operands.first, error);

    if (ok)
        ok = restore_choice(job, &choice, operands.second, error);
    folder_close(&choice.folder);
    return ok;
}

enum nsclone_status nsclone_restore(const char *image, const char *target,
                                    const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_RESTORE, restore, (struct operands){.first = image, .second = target}, options,
                   report);
}
