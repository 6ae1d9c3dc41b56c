#include "backup/scrub.h"

#include "backup/lineage.h"
#include "base/crc32c.h"
#include "check/check.h"

#define READ_AHEAD_BYTES (2 * MIB) /* little, since a share ends in the middle of the file */
/* How far past a noted position damage may lie, since the read that failed may have been reading ahead. */
#define RECHECK_BYTES (16 * MIB)
#define WHOLE_FILE ((struct range){0, UINT64_MAX})

enum {
    READING_TRIES_MAX = 8
};

/* Checks every table, and the data of the records that start in a `part` of the image, without expanding it.
 * *position is that of the last record that it came to. */
static bool check_part(const struct folder *folder, const char *path, struct range part, uint64_t *position,
                       struct error *error)
{
    const struct image_settings settings = {.input.keys = folder->settings.keys, .view = VIEW_FILE};
    CLEANUP(image_reader_closep)
    struct image_reader *image = image_reader_open(folder->task, path, settings, error);

    *position = 0;
    if (image == NULL)
        return false;
    if (part.start != WHOLE_FILE.start || part.end != WHOLE_FILE.end)
        input_limit_read_ahead(image->input, READ_AHEAD_BYTES);

    const bool ok = image_reader_for_each(
        image, (struct image_stream_settings){CONTENT_CHECKSUMS, .checked_part = part}, NULL, NULL, error);

    *position = image->record_position;
    return ok;
}

static bool check_and_note(const struct folder *folder, struct folder_entry *entry, struct range part,
                           struct error *error)
{
    uint64_t position = 0;

    task_stage(folder->task, "checking",
               min_u64(part.end, entry->file.bytes) - min_u64(part.start, entry->file.bytes));
    if (check_part(folder, entry->path, part, &position, error))
        return true;
    if (may_mean_damage(error))
        health_note_damage(entry, position);
    return false;
}

static void extend_crc(void *crc, const uint8_t *bytes, size_t count)
{
    *(uint32_t *)crc = crc32c_extend(*(uint32_t *)crc, bytes, count);
}

static bool scan(const struct folder *folder, struct folder_entry *entry, struct range range,
                 void (*visit)(void *context, const uint8_t *bytes, size_t count), void *context,
                 struct error *error)
{
    task_stage(folder->task, "checking", min_u64(range.end, entry->file.bytes) - range.start);
    if (store_scan(folder->task, entry->path, range, visit, context, error))
        return true;
    if (may_mean_damage(error))
        health_note_damage(entry, BYTES_UNKNOWN);
    return false;
}

/* Compares the segments from `first` up to `end` with their noted checksums. */
static bool check_segments(const struct folder *folder, struct folder_entry *entry, uint32_t first,
                           uint32_t end, struct error *error)
{
    const struct file_checksums *checksums = &entry->checksums;
    const struct range range = {file_segment_start(checksums, first), file_segment_start(checksums, end)};
    uint32_t crc = file_checksum_before(checksums, first);
    struct stored_file now;

    if (first == end)
        return true;
    if (!scan(folder, entry, range, extend_crc, &crc, error))
        return false;
    if (crc == file_checksum_before(checksums, end))
        return true;
    if (!store_find(folder->task, entry->path, &now, error))
        return false;
    if (!is_same_file(now, entry->file))
        return fail(error, NSCLONE_FAILED, "%s was removed or replaced while it was checked", entry->path);
    health_note_damage(entry, BYTES_UNKNOWN);
    return fail(error, NSCLONE_DAMAGED, "%s is damaged: it has changed since it was written", entry->path);
}

/* An image without noted checksums is taken as good, and its checksums are noted now. */
static bool check_ciphertext(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    struct file_checksums checksums = {0};

    if (entry->checksums.count > 0)
        return check_segments(folder, entry, 0, entry->checksums.count, error);
    if (!scan(folder, entry, WHOLE_FILE, file_checksums_add, &checksums, error))
        return false;
    if (checksums.file_bytes != entry->file.bytes)
        return fail(error, NSCLONE_FAILED, "%s was removed or replaced while it was checked", entry->path);
    entry->checksums = checksums;
    entry->has_news = true;
    return true;
}

/* Checks the shares from `first` up to `end`. A file without checksums is checked whole instead: a remote one
 * when its last share is due, and a local one at once, so that it gets checksums. */
static bool check_shares(const struct folder *folder, struct folder_entry *entry, uint64_t first,
                         uint64_t end, struct error *error)
{
    const uint64_t shares = folder->settings.check_runs;
    const uint64_t segments = entry->checksums.count;
    const uint64_t share_bytes = entry->file.bytes / shares + 1;

    if (!folder->is_remote && !scrub_is_keyless(folder, entry))
        return check_and_note(
            folder, entry,
            (struct range){first * share_bytes, end < shares ? end * share_bytes : WHOLE_FILE.end}, error);
    if (segments > 0)
        return check_segments(folder, entry, (uint32_t)(first * segments / shares),
                              (uint32_t)(end * segments / shares), error);
    return (folder->is_remote && end < shares) || scrub_whole(folder, entry, error);
}

bool scrub_share(const struct folder *folder, struct folder_entry *entry, uint64_t turn, struct error *error)
{
    const uint64_t share = turn % folder->settings.check_runs;

    return check_shares(folder, entry, share, share + 1, error);
}

bool scrub_last_shares(const struct folder *folder, struct folder_entry *entry, uint64_t turn,
                       struct error *error)
{
    if (turn == 0)
        return scrub_whole(folder, entry, error);
    if (turn >= folder->settings.check_runs)
        return scrub_share(folder, entry, turn, error);
    return check_shares(folder, entry, turn, folder->settings.check_runs, error);
}

bool scrub_is_keyless(const struct folder *folder, const struct folder_entry *entry)
{
    return entry->access == ENTRY_LOCKED && !keys_can_decrypt(folder->settings.keys);
}

bool scrub_whole(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    if (entry->is_fresh)
        return true;

    const bool ok = scrub_is_keyless(folder, entry) ? check_ciphertext(folder, entry, error)
                                                    : check_and_note(folder, entry, WHOLE_FILE, error);

    if (ok)
        health_note_intact(entry);
    return ok;
}

bool scrub_deeply(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    struct error again;
    uint64_t position = 0;

    if (check_file(folder->task, entry->path, folder->settings.keys, CONTENT_DATA, error)) {
        health_note_intact(entry);
        return true;
    }
    if (!may_mean_damage(error))
        return false;
    /* A position is noted only if the checksums show the damage, since only they are checked there again. */
    if (check_part(folder, entry->path, WHOLE_FILE, &position, &again) || !may_mean_damage(&again))
        position = BYTES_UNKNOWN;
    health_note_damage(entry, position);
    return false;
}

/* Each file can be intact although together they do not come to the newest one's digest. */
static void check_merged_tables(const struct folder *folder, struct folder_entry *entry)
{
    const struct image_settings settings = {.input.keys = folder->settings.keys, .view = VIEW_DISK};
    struct error error;
    CLEANUP(image_reader_closep)
    struct image_reader *image = image_reader_open(folder->task, entry->path, settings, &error);

    if (image != NULL && !image_reader_for_each(image, TABLES_ONLY, NULL, NULL, &error) &&
        error.status == NSCLONE_DAMAGED)
        health_note_damage(entry, BYTES_UNKNOWN);
}

void scrub_find_damage(const struct folder *folder, size_t index)
{
    struct folder searched = *folder;
    struct error ignored;
    struct task task;

    task_begin(&task, folder->task->callbacks, folder->task->threads, folder->task->rate_bytes);
    task.stall_ms = folder->task->stall_ms;
    searched.task = &task;

    size_t left = chain_length(folder, index);

    for (size_t link = index; left > 0; left--, link = parent_of(folder, link)) {
        if (!scrub_deeply(&searched, &folder->entries[link], &ignored))
            break;
    }
    if (left == 0)
        check_merged_tables(&searched, &folder->entries[index]);
    task_end(&task);
}

bool scrub_read_folder(struct folder *folder, bool thorough, struct error *error)
{
    if (!health_read_folder(folder, thorough, error))
        return false;

    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];
        uint64_t position = entry->damage_position;

        /* In a remote file, that would download all of it in every run. */
        if (entry->verdict != DATA_DAMAGED || position >= entry->file.bytes || folder->is_remote)
            continue;
        if (check_part(folder, entry->path, (struct range){position, position + RECHECK_BYTES}, &position,
                       error))
            health_forget(entry);
    }
    return task_tick(folder->task, error);
}

bool scrub_read_unlocked_folder(struct folder *folder, bool thorough, struct error *error)
{
    if (!folder_list(folder, error))
        return false;
    for (int tries = 1;; tries++) {
        const bool ok = scrub_read_folder(folder, thorough, error);
        const size_t count = folder->count;
        bool has_changed = false;
        struct error later;

        if (!folder_catch_up(folder, &has_changed, ok ? error : &later))
            return false;
        /* A remote file that goes while it is read fails the reading. */
        has_changed |= !ok && folder->count < count;
        if (!has_changed || tries == READING_TRIES_MAX)
            return ok;
        folder_forget_images(folder);
    }
}
