/* nsclone info IMAGE */
#include "api/facts.h"
#include "api/run.h"
#include "partition/listing.h"

static void report_header(struct nsclone_report *report, const struct image_header *header)
{
    report_number(report, "format_version", header->version);
    report_boolean(report, "packed", header_has(header, FEATURE_PACKED));
    report_number(report, "level", header->level > 0 ? (uint64_t)header->level : 0);
    if (header->level < 0)
        report_text(report, "level_name", header->level == LEVEL_NONE ? "none" : "fast");
    report_text(report, "id", text_hex(header->id, IMAGE_ID_BYTES).s);
    report_text(report, "created", text_time(header->created_ns / 1000000000).s);
    report_text(report, "source", header->source);
    report_boolean(report, "live", header_has(header, FEATURE_PASSES));
    if (header_has(header, FEATURE_PARENT)) {
        report_text(report, "parent", header->parent.name);
        report_text(report, "parent_id", text_hex(header->parent.identity.id, IMAGE_ID_BYTES).s);
    }
    report_number(report, "chain_length", header->parent.depth + UINT64_C(1));
    report_disk(report, &header->disk);
    report_hints(report, &header->disk);
}

/* The trailer of an image in a pipe comes only after all of its records. */
static bool read_tables(struct job *job, struct image_reader *image, struct error *error)
{
    if (job_has(job, NSCLONE_EXTENTS))
        return image_reader_for_each(image, TABLES_ONLY, list_extents, report_extent_list(job->report),
                                     error);
    if (decoder_trailer(image->decoder) == NULL)
        return image_reader_for_each(image, TABLES_ONLY, NULL, NULL, error);
    return true;
}

/* An incremental whose ancestors are missing is an error, but is described all the same. */
static bool check_ancestors(struct image_reader *image, struct error *error)
{
    if (!header_has(image->header, FEATURE_PARENT) || !image_reader_can_seek(image))
        return true;
    return image_reader_merge(image, error);
}

/* In a pipe, the first record of a layered image need not be the start of its disk as it ends up. */
static bool read_partitions(const struct job *job, struct image_reader *image, struct partition_table *table,
                            struct error *error)
{
    CLEANUP(disk_sample_close) struct disk_sample sample = {0};

    if (job_has(job, NSCLONE_EXTENTS) || (!image_reader_can_seek(image) && header_is_layered(image->header)))
        return true;
    disk_sample_of_image(&sample, image);
    return list_partitions_of(&sample, table, error);
}

static bool info(struct job *job, struct operands operands, struct error *error)
{
    const enum image_view view = job_has(job, NSCLONE_EXTENTS) ? VIEW_IN_ORDER : VIEW_FILE;
    CLEANUP(image_reader_closep) struct image_reader *image = NULL;
    CLEANUP(partition_table_close) struct partition_table table = {0};

    report_text(job->report, "image", operands.first);
    if (!job_load_keys(job, error))
        return false;
    image = image_reader_open(&job->task, operands.first, image_settings_of(job, view), error);
    if (image == NULL)
        return false;

    const bool is_piped = !image_reader_can_seek(image);

    if ((is_piped && !read_partitions(job, image, &table, error)) || !read_tables(job, image, error))
        return false;

    const struct image_result result = image_reader_describe(image);
    const bool ok = check_ancestors(image, error) && (is_piped || read_partitions(job, image, &table, error));

    report_header(job->report, image->header);
    report_boolean(job->report, "encrypted", input_is_encrypted(image->input));
    report_image(job->report, &result);
    /* The header's count is too high once ancestors have been flattened. */
    if (image->chain != NULL)
        report_number(job->report, "chain_length", image->chain->image_count);
    report_table(job->report, "partitions", &table);
    return ok;
}

enum nsclone_status nsclone_info(const char *image, const struct nsclone_options *options,
                                 struct nsclone_report **report)
{
    return job_run(VERB_INFO, info, (struct operands){.first = image}, options, report);
}
