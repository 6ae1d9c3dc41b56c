/* nsclone restore IMAGE|DIR TARGET */
#include "api/facts.h"
#include "api/run.h"
#include "backup/choose_point.h"
#include "backup/scrub.h"
#include "base/moment.h"
#include "check/check.h"
#include "target/target.h"

enum {
    TRIES_MAX = 3
};

struct restore {
    struct target_settings settings;
    struct image_reader *image;
    struct target target;
    bool is_checked;
    struct image_result stored;   /* what was known of the image before it was read */
    struct image_result restored; /* and of its disk afterwards */
};

static bool open_both(struct job *job, struct restore *restore, const char *path, const char *target,
                      struct error *error)
{
    restore->image = image_reader_open(&job->task, path, image_settings_of(job, VIEW_DISK), error);
    if (restore->image == NULL)
        return false;
    restore->stored = image_reader_describe(restore->image);

    const struct image_reader *image = restore->image;
    const struct contents contents = {
        .disk = image->header->disk,
        .has_passes = image->chain == NULL && header_is_layered(image->header),
        .image = image,
        .origin = name_is_remote(path) ? NULL : input_status(image->input),
    };

    return target_open(&restore->target, &job->task, target, contents, restore->settings, &job->losses,
                       error);
}

static bool write_target(struct job *job, struct restore *restore, struct error *error)
{
    const struct image_stream_settings settings = {.stage = "writing",
                                                   .drop_metadata = job_has(job, NSCLONE_DROP_METADATA)};
    CLEANUP(stream_closep) struct stream *stream = image_reader_stream(restore->image, settings, error);
    struct sink *sink = &restore->target.sink;

    if (stream == NULL || !sink->write(sink, stream, error))
        return false;
    restore->restored = image_reader_describe(restore->image);
    return true;
}

/* Any other stream has checked every leaf before it was written. A live image in a pipe comes with patched
 * leaves, which only the target can put together. */
static const uint8_t *digest_to_expect(const struct job *job, const struct restore *restore)
{
    const bool drops_metadata =
        job_has(job, NSCLONE_DROP_METADATA) && restore->image->header->disk.metadata_size != 0;

    if (!restore->target.is_layered || drops_metadata)
        return NULL;
    return decoder_trailer(restore->image->decoder)->digest;
}

static bool run(struct job *job, struct restore *restore, struct operands operands, struct error *error)
{
    const bool salvages = job_has(job, NSCLONE_SALVAGE);

    restore->is_checked = open_both(job, restore, operands.first, operands.second, error);
    if (!restore->is_checked)
        return false;

    if (!job_has(job, NSCLONE_DRY_RUN)) {
        if (!write_target(job, restore, error) ||
            !target_finish(&restore->target, digest_to_expect(job, restore), error))
            return false;
    } else if (!job_has(job, NSCLONE_VERIFY)) {
        return true;
    } else if (!check_image(restore->image, salvages ? &job->losses : NULL, error)) {
        return false;
    }

    if (!salvages)
        return true;
    return image_reader_add_doubts(restore->image, &job->losses, error);
}

static void report_restore(const struct job *job, const struct restore *restore)
{
    report_image(job->report, &restore->stored);
    report_image(job->report, &restore->restored);
    report_target(job->report, &restore->target);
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

        if (!ok && is_touched && !restore.target.is_touched) {
            error->status = error->status == NSCLONE_REFUSED ? NSCLONE_FAILED : error->status;
            error_append(error, ". %s may be partly overwritten", target);
        }
        is_touched |= restore.target.is_touched;
        target_close(&restore.target, ok ? NULL : error);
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
