/* nsclone flatten IMAGE OUT */
#include "api/facts.h"
#include "api/run.h"

struct flatten {
    struct image_reader *image;
    struct image_result source;
    struct image_destination destination;
    struct image_writer writer;
};

static bool open_and_check(struct job *job, struct flatten *flatten, const char *path, const char *out,
                           struct error *error)
{
    if (!job_load_keys(job, error))
        return false;
    flatten->image = image_reader_open(&job->task, path, image_settings_of(job, VIEW_IN_ORDER), error);
    if (flatten->image == NULL)
        return false;
    /* The chain tells which files must not be overwritten. */
    if (image_reader_can_seek(flatten->image) && !image_reader_merge(flatten->image, error))
        return false;

    const struct image_trailer *totals = image_reader_totals(flatten->image);

    flatten->destination = (struct image_destination){
        .name = out,
        .consent = consent_of(job->options),
        .expected_bytes =
            totals != NULL ? totals->bytes[EXTENT_DATA] : flatten->image->header->disk.size_bytes,
        .chain = flatten->image->chain,
    };
    if (!image_destination_check(&flatten->destination, &job->task, error))
        return false;
    if (input_is_encrypted(flatten->image->input) && !keys_can_encrypt(job->keys))
        task_note(&job->task, NSCLONE_NOTE_WARNING,
                  "%s is encrypted, but %s will not be; --recipient encrypts it", path, out);
    flatten->source = image_reader_describe(flatten->image);
    return true;
}

static bool write_image(struct job *job, struct flatten *flatten, struct error *error)
{
    const struct image_stream_settings settings = {.stage = "flattening",
                                                   .drop_metadata = job_has(job, NSCLONE_DROP_METADATA)};
    struct image_writer *writer = &flatten->writer;
    struct image_header header = *flatten->image->header;

    header.features = 0;
    header.parent = (struct image_parent){0};
    if (settings.drop_metadata)
        disk_drop_metadata(&header.disk);
    image_writer_init(writer, &job->task, flatten->destination.name, &job->losses);
    if (!image_writer_begin(writer, image_destination_open(&flatten->destination, &job->task, error), header,
                            image_writer_settings_of(job), error))
        return false;

    CLEANUP(stream_closep) struct stream *stream = image_reader_stream(flatten->image, settings, error);

    if (stream == NULL || !writer->sink.write(&writer->sink, stream, error))
        return false;

    const struct image_trailer *trailer = decoder_trailer(flatten->image->decoder);

    job->losses.what_happened = "were unreadable in the source";
    return image_writer_finish(
        writer, &(struct disk_summary){.map = trailer->map, .is_inconsistent = trailer->inconsistent}, error);
}

static bool run(struct job *job, struct flatten *flatten, struct operands operands, struct error *error)
{
    if (!open_and_check(job, flatten, operands.first, operands.second, error))
        return false;
    if (!write_image(job, flatten, error))
        return false;
    return image_writer_publish(&flatten->writer, error);
}

static bool flatten(struct job *job, struct operands operands, struct error *error)
{
    struct flatten flatten = {0};
    const bool ok = run(job, &flatten, operands, error);

    image_writer_close(&flatten.writer);
    image_reader_close(flatten.image);

    report_text(job->report, "source", operands.first);
    report_text(job->report, "image", operands.second);
    report_image(job->report, &flatten.source);
    report_image(job->report, &flatten.writer.result);
    return ok;
}

enum nsclone_status nsclone_flatten(const char *image, const char *out, const struct nsclone_options *options,
                                    struct nsclone_report **report)
{
    return job_run(VERB_FLATTEN, flatten, (struct operands){.first = image, .second = out}, options, report);
}
