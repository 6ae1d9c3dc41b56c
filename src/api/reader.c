/* Random access to the disk in an image: the nsclone_reader functions of the public header. */
#include "api/facts.h"
#include "api/run.h"
#include "image/chain_cache.h"

#include <inttypes.h>
#include <string.h>

struct nsclone_reader {
    struct task task;
    char *path;
    struct image_reader *image;
    struct chain_cache *cache;
};

DEFINE_CLEANUP(nsclone_reader_close, struct nsclone_reader)

static enum nsclone_status failed(const struct error *error, struct nsclone_report **report)
{
    if (report != NULL)
        *report = report_new();
    if (report != NULL && *report != NULL)
        report_end(*report, error);
    return error->status;
}

/* The reader outlives the job that opens it, so it has a task of its own. */
static bool open_image(struct job *job, struct operands operands, struct error *error)
{
    struct nsclone_reader *reader = operands.context;

    reader->path = strdup(operands.first);
    if (reader->path == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");
    reader->task.callbacks = job->task.callbacks;
    reader->task.threads = job->task.threads;
    reader->task.stall_ms = job->task.stall_ms;
    if (!job_load_keys(job, error))
        return false;
    reader->image = image_reader_open(&reader->task, reader->path, image_settings_of(job, VIEW_FILE), error);
    if (reader->image == NULL || !image_reader_merge(reader->image, error))
        return false;

    const struct image_result result = image_reader_describe(reader->image);

    report_image(job->report, &result);
    reader->cache = chain_cache_new(reader->image->chain, error);
    if (reader->cache == NULL)
        return false;
    return task_tick(&reader->task, error);
}

enum nsclone_status nsclone_reader_open(const char *image, const struct nsclone_options *options,
                                        struct nsclone_reader **reader, struct nsclone_report **report)
{
    CLEANUP(nsclone_reader_closep) struct nsclone_reader *opened = calloc(1, sizeof *opened);

    *reader = NULL;
    *report = NULL;
    if (opened == NULL)
        return NSCLONE_FAILED;
    task_begin(&opened->task, (struct task_callbacks){0}, 1, 0);

    const enum nsclone_status status =
        job_run(VERB_READER, open_image, (struct operands){image, .context = opened}, options, report);

    opened->task.callbacks = (struct task_callbacks){0};
    if (status == NSCLONE_OK)
        *reader = TAKE(opened);
    return status;
}

void nsclone_reader_close(struct nsclone_reader *reader)
{
    if (reader == NULL)
        return;
    chain_cache_free(reader->cache);
    image_reader_close(reader->image);
    task_end(&reader->task);
    free(reader->path);
    free(reader);
}

uint64_t nsclone_reader_size(const struct nsclone_reader *reader)
{
    return reader->image->header->disk.size_bytes;
}

/* Reads at most *bytes, which it sets to what it has read. */
static bool read_extent(struct nsclone_reader *reader, uint8_t *into, size_t *bytes, uint64_t offset,
                        struct error *error)
{
    struct extent extent;

    if (!chain_cache_extent_at(reader->cache, offset, &extent, error))
        return false;
    *bytes = min_u64(*bytes, extent.end - offset);
    if (extent.kind == EXTENT_DATA)
        return chain_cache_read(reader->cache, into, (struct range){offset, offset + *bytes}, error);
    memset(into, 0, *bytes);
    if (extent.kind == EXTENT_UNREADABLE)
        return fail(error, NSCLONE_PARTIAL,
                    "the block at offset %" PRIu64 " was unreadable in the source of %s", offset,
                    reader->path);
    return true;
}

static bool check_range(const struct nsclone_reader *reader, uint64_t offset, uint64_t bytes,
                        struct error *error)
{
    const uint64_t size = nsclone_reader_size(reader);

    if (offset > size || bytes > size - offset)
        return fail(error, NSCLONE_USAGE, "the disk in %s ends at %" PRIu64, reader->path, size);
    return true;
}

enum nsclone_status nsclone_reader_read(struct nsclone_reader *reader, void *into, size_t bytes,
                                        uint64_t offset, struct nsclone_report **report)
{
    struct error error;

    if (!check_range(reader, offset, bytes, &error))
        return failed(&error, report);
    for (size_t done = 0, piece = 0; done < bytes; done += piece) {
        piece = bytes - done;
        if (!read_extent(reader, (uint8_t *)into + done, &piece, offset + done, &error))
            return failed(&error, report);
    }
    return NSCLONE_OK;
}

enum nsclone_status nsclone_reader_extent(struct nsclone_reader *reader, uint64_t offset,
                                          struct nsclone_extent *extent, struct nsclone_report **report)
{
    struct extent found;
    struct error error;

    if (!check_range(reader, offset, 1, &error) ||
        !chain_cache_extent_at(reader->cache, offset, &found, &error))
        return failed(&error, report);
    *extent = (struct nsclone_extent){offset, found.end - offset, extent_kind_name(found.kind)};
    return NSCLONE_OK;
}
