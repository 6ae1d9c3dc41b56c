#include "job/scrub.h"

#include "image/crc32c.h"
#include "job/compare.h"

#include <errno.h>
#include <stdlib.h>

#define READ_AHEAD_BYTES (2 * MIB) /* little, since a share ends in the middle of the file */
#define WHOLE_FILE ((struct range){0, UINT64_MAX})

/* btrfs and ZFS answer a failed checksum of their own with an I/O error. */
static bool means_damage(const struct error *error)
{
    return error->status == NSCLONE_DAMAGED || error->cause == EIO || error->cause == EBADMSG ||
           error->cause == EUCLEAN;
}

static bool walk_records(struct job *job, struct playback *playback, struct range part, struct batch *batch,
                         uint64_t *position)
{
    bool more = false;

    while (task_tick(&job->task, &job->error) && decoder_has_more(playback->decoder, &more, &job->error)) {
        if (!more)
            return decoder_finish(playback->decoder, &job->error);
        *position = input_position(playback->input);

        const bool with_data = part.start <= *position && *position < part.end;

        if (!decoder_next(playback->decoder, batch, with_data, &job->error))
            return false;
        if (!with_data)
            continue;
        if (crc32c(batch->coded, batch_coded_bytes(batch)) != batch->coded_crc)
            return format_damaged(&job->error, input_name(playback->input), *position,
                                  "a record's data fails its checksum");
        task_advance(&job->task, batch_coded_bytes(batch));
    }
    return false;
}

/* Checks every table, and the data of the records that start in a `part` of the image, without expanding it.
 * *position is that of the last record that it came to. */
static bool check_part(struct job *job, const char *path, struct range part, uint64_t *position)
{
    struct playback playback = {0};
    struct batch *batch = allocate(1, sizeof *batch, &job->error);

    *position = 0;
    if (batch == NULL)
        return false;
    batch->coded = allocate(1, BATCH_CODED_BYTES, &job->error);

    bool ok = batch->coded != NULL && playback_open(job, &playback, path, NULL, VIEW_FILE);

    if (ok && part.end != WHOLE_FILE.end)
        input_limit_read_ahead(playback.input, READ_AHEAD_BYTES);
    ok = ok && walk_records(job, &playback, part, batch, position);
    playback_close(&playback);
    free(batch->coded);
    free(batch);
    return ok;
}

static bool check_and_note(struct job *job, struct folder_entry *entry, struct range part)
{
    uint64_t position = 0;

    task_stage(&job->task, "checking",
               min_u64(part.end, entry->file_bytes) - min_u64(part.start, entry->file_bytes));
    if (check_part(job, entry->path, part, &position))
        return true;
    if (means_damage(&job->error))
        health_note_damage(entry, position);
    return false;
}

bool scrub_share(struct job *job, struct folder_entry *entry, uint64_t turn)
{
    const uint64_t share_bytes = entry->file_bytes / SCRUB_SHARES + 1;
    const uint64_t start = turn % SCRUB_SHARES * share_bytes;

    return check_and_note(job, entry, (struct range){start, start + share_bytes});
}

bool scrub_whole(struct job *job, struct folder_entry *entry)
{
    if (entry->is_fresh)
        return true;
    if (!check_and_note(job, entry, WHOLE_FILE))
        return false;
    health_note_intact(entry);
    return true;
}

static bool check_deeply(struct job *job, void *path)
{
    return check_file(job, path);
}

/* In a job of its own, since a failure stops a job's task for good. */
bool scrub_deeply(struct job *job, struct folder_entry *entry)
{
    struct error error;

    if (job_run_within(job, check_deeply, entry->path, &error)) {
        health_note_intact(entry);
        return true;
    }
    if (means_damage(&error)) {
        uint64_t position = 0;
        const bool is_located =
            !check_part(job, entry->path, WHOLE_FILE, &position) && means_damage(&job->error);

        health_note_damage(entry, is_located ? position : BYTES_UNKNOWN);
    }
    job->error = error;
    return false;
}

bool scrub_read_folder(struct job *job, struct folder *folder, bool thorough)
{
    if (!folder_read(job, folder, thorough))
        return false;
    health_load(folder);

    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];
        uint64_t position = entry->damage_position;

        if (entry->verdict != DATA_DAMAGED || position >= entry->file_bytes)
            continue;
        if (check_part(job, entry->path, (struct range){position, position + 1}, &position))
            health_forget(entry);
    }
    return task_tick(&job->task, &job->error);
}
