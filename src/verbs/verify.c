/* nsclone verify IMAGE|DIR [--against DISK] */
#include "api/facts.h"
#include "api/run.h"
#include "backup/audit.h"
#include "check/check.h"
#include "source/wrapped_disk.h"

#include <string.h>

struct verify {
    struct image_reader *image;
    struct source disk;
    struct compare_result comparison;
};

/* Merging skips what later layers replace, so each file of a chain is also checked alone. The oldest file is
 * the largest, and need not be expanded twice. */
static bool check_files(struct job *job, const struct chain *chain, enum image_content of_oldest,
                        struct error *error)
{
    for (size_t i = 0; chain != NULL && i < chain->image_count; i++) {
        const enum image_content content = i + 1 == chain->image_count ? of_oldest : CONTENT_DATA;

        if (!check_file(&job->task, input_path(chain->images[i].input), job->keys, content, error))
            return false;
    }
    return true;
}

static bool check_alone(struct job *job, struct image_reader *image, struct error *error)
{
    if (image->chain == NULL)
        return check_image(image, NULL, error);

    /* Only the merged data shows whether a patched leaf comes to its digest. */
    const bool merges_data = image->chain->may_have_patches;

    if (!check_files(job, image->chain, merges_data ? CONTENT_CHECKSUMS : CONTENT_DATA, error))
        return false;
    if (merges_data)
        return check_image(image, NULL, error);
    return image_reader_for_each(image, TABLES_ONLY, NULL, NULL, error);
}

static bool check_against(struct job *job, struct verify *verify, const char *disk, struct error *error)
{
    struct image_reader *image = verify->image;

    if (!source_open(&verify->disk, &job->task, disk, source_settings_of(job), error))
        return false;
    warn_of_container(&job->task, verify->disk.container, disk);
    /* The comparison will merge such an image, which skips some checks. Merge it now, so that check_files
     * covers it. */
    if (image->header->map == NSCLONE_MAP_FS && image_reader_can_seek(image) &&
        !image_reader_merge(image, error))
        return false;
    if (!check_files(job, image->chain, CONTENT_DATA, error))
        return false;
    if (!compare_image(image, &verify->disk, &job->losses, &verify->comparison, error))
        return false;
    return source_check_unchanged(&verify->disk, error);
}

static bool verify_image(struct job *job, const char *path, const char *disk, struct error *error)
{
    const enum image_view view = disk != NULL ? VIEW_IN_ORDER : VIEW_DISK;
    struct verify verify = {.image =
                                image_reader_open(&job->task, path, image_settings_of(job, view), error)};
    struct image_result result = {0};

    if (verify.image == NULL)
        return false;

    const bool ok =
        disk != NULL ? check_against(job, &verify, disk, error) : check_alone(job, verify.image, error);

    if (ok)
        result = image_reader_describe(verify.image);
    if (ok && disk == NULL && verify.image->streamed_bytes[EXTENT_UNREADABLE] != 0)
        warn_of_partial_image(&job->task, input_name(verify.image->input));

    if (disk != NULL)
        report_text(job->report, "against", disk);
    if (verify.disk.device != NULL)
        report_text(job->report, "io", io_name(verify.disk.device->io));
    report_comparison(job->report, &verify.comparison);
    report_image(job->report, &result);
    image_reader_close(verify.image);
    source_close(&verify.disk);
    return ok;
}

static void report_audit(struct nsclone_report *report, const struct folder *folder,
                         const struct audit *audit)
{
    size_t row = 0;

    for (size_t i = 0; i < audit->count; i++) {
        const struct finding *finding = &audit->findings[i];

        if (finding->is_gone)
            continue;
        report_text(report, key_of("images", row, "path").s, folder->entries[i].path);
        report_boolean(report, key_of("images", row, "intact").s, finding->status == NSCLONE_OK);
        report_text(report, key_of("images", row, "state").s, health_state_name(health_state(folder, i)));
        if (finding->status != NSCLONE_OK)
            report_text(report, key_of("images", row, "error").s, finding->message);
        row++;
    }
    report_number(report, "image_count", row);
}

static bool verify_folder(struct job *job, const char *path, struct error *error)
{
    CLEANUP(folder_close) struct folder folder = {0};
    CLEANUP(audit_close) struct audit audit = {0};

    folder_init(&folder, &job->task, path, folder_settings_of(job, path));

    const bool ok = audit_folder(&audit, &folder, error);

    if (audit.is_complete)
        report_audit(job->report, &folder, &audit);
    return ok;
}

static bool verify(struct job *job, struct operands operands, struct error *error)
{
    bool is_folder = false;

    report_text(job->report, "image", operands.first);
    if (!store_is_folder(&job->task, operands.first, &is_folder, error))
        return false;
    if (is_folder && (operands.second != NULL || job->options->parent != NULL))
        return fail(error, NSCLONE_USAGE, "--against and --parent need one image, not a folder");
    if (!job_load_keys(job, error))
        return false;
    if (is_folder)
        return verify_folder(job, operands.first, error);
    return verify_image(job, operands.first, operands.second, error);
}

enum nsclone_status nsclone_verify(const char *image, const char *against,
                                   const struct nsclone_options *options, struct nsclone_report **report)
{
    return job_run(VERB_VERIFY, verify, (struct operands){.first = image, .second = against}, options,
                   report);
}
