/* nsclone restore IMAGE TARGET */
#include "api/facts.h"
#include "api/run.h"
#include "check/check.h"
#include "target/target.h"

struct restore {
    struct image_reader *image;
    struct target target;
    bool is_checked;
    struct image_result stored;   /* what was known of the image before it was read */
    struct image_result restored; /* and of its disk afterwards */
};

static bool open_both(struct job *job, struct restore *restore, const char *path, const char *target,
                      struct error *error)
{
    if (!job_load_keys(job, error))
        return false;
    restore->image = image_reader_open(&job->task, path, image_settings_of(job, VIEW_DISK), error);
    if (restore->image == NULL)
        return false;
    restore->stored = image_reader_describe(restore->image);

    const struct image_reader *image = restore->image;
    const struct contents contents = {
        .disk = image->header->disk,
        .has_passes = image->chain == NULL && header_is_layered(image->header),
        .image = image,
        .origin = input_status(image->input),
    };

    return target_open(&restore->target, &job->task, target, contents, target_settings_of(job->options),
                       &job->losses, error);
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

static bool restore(struct job *job, struct operands operands, struct error *error)
{
    struct restore restore = {0};
    const bool ok = run(job, &restore, operands, error);

    target_close(&restore.target, ok ? NULL : error);
    image_reader_close(restore.image);

    report_text(job->report, "image", operands.first);
    report_image(job->report, &restore.stored);
    report_image(job->report, &restore.restored);
    report_target(job->report, &restore.target);
    if (restore.restored.has_geometry)
        report_number(job->report, "data_bytes", restore.target.result.data_bytes);
    if (restore.is_checked && job_has(job, NSCLONE_DRY_RUN))
        report_boolean(job->report, "dry_run", true);
    return ok;
}

enum nsclone_status nsclone_restore(const char *image, const char *target,
                                    const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_RESTORE, restore, (struct operands){.first = image, .second = target}, options,
                   report);
}
