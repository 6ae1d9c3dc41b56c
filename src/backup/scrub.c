#include "backup/scrub.h"

#include "check/check.h"
#include "image/crc32c.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#define READ_AHEAD_BYTES (2 * MIB) /* little, since a share ends in the middle of the file */
/* How far past a noted position damage may lie, since the read that failed may have been reading ahead. */
#define RECHECK_BYTES (16 * MIB)
#define WHOLE_FILE ((struct range){0, UINT64_MAX})

bool may_mean_damage(const struct error *error)
{
    return error->status == NSCLONE_DAMAGED || error->errnum == EIO || error->errnum == EBADMSG ||
           error->errnum == EUCLEAN;
}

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
    if (part.end != WHOLE_FILE.end)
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
               min_u64(part.end, entry->file_bytes) - min_u64(part.start, entry->file_bytes));
    if (check_part(folder, entry->path, part, &position, error))
        return true;
    if (may_mean_damage(error))
        health_note_damage(entry, position);
    return false;
}

static uint64_t share_bytes(const struct folder_entry *entry)
{
    return entry->file_bytes / SCRUB_SHARES + 1;
}

bool scrub_share(const struct folder *folder, struct folder_entry *entry, uint64_t turn, struct error *error)
{
    const uint64_t start = turn % SCRUB_SHARES * share_bytes(entry);

    return check_and_note(folder, entry, (struct range){start, start + share_bytes(entry)}, error);
}

bool scrub_last_shares(const struct folder *folder, struct folder_entry *entry, uint64_t turn,
                       struct error *error)
{
    if (turn == 0)
        return scrub_whole(folder, entry, error);
    if (turn >= SCRUB_SHARES)
        return scrub_share(folder, entry, turn, error);
    return check_and_note(folder, entry, (struct range){turn * share_bytes(entry), WHOLE_FILE.end}, error);
}

/* Reads from the disk and not from the page cache, and leaves nothing there. */
static bool read_crc(struct task *task, const char *path, uint32_t *crc, struct error *error)
{
    CLEANUP(freep) uint8_t *buffer = allocate(1, READ_AHEAD_BYTES, error);
    CLEANUP(closep) const int fd = open(path, O_RDONLY | O_CLOEXEC);
    off_t at = 0;

    if (buffer == NULL)
        return false;
    if (fd < 0)
        return fail(error, NSCLONE_FAILED, "cannot open %s: %m", path);
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    while (task_tick(task, error)) {
        const ssize_t got = pread(fd, buffer, READ_AHEAD_BYTES, at);

        if (got == 0)
            return true;
        if (got < 0)
            return fail(error, NSCLONE_FAILED, "cannot read %s: %m", path);
        *crc = crc32c_extend(*crc, buffer, (size_t)got);
        posix_fadvise(fd, at, got, POSIX_FADV_DONTNEED);
        at += got;
        task_advance(task, (uint64_t)got);
    }
    return false;
}

/* An image without a noted checksum is taken as good, and its checksum is noted now. */
static bool check_ciphertext(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    uint32_t crc = 0;

    task_stage(folder->task, "checking", entry->file_bytes);
    if (!read_crc(folder->task, entry->path, &crc, error)) {
        if (may_mean_damage(error))
            health_note_damage(entry, BYTES_UNKNOWN);
        return false;
    }
    if (entry->has_crc && crc != entry->crc) {
        health_note_damage(entry, BYTES_UNKNOWN);
        return fail(error, NSCLONE_DAMAGED, "%s is damaged: it has changed since it was written",
                    entry->path);
    }
    entry->has_news |= !entry->has_crc;
    entry->has_crc = true;
    entry->crc = crc;
    return true;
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

bool scrub_read_folder(struct folder *folder, bool thorough, struct error *error)
{
    if (!folder_read(folder, thorough, error))
        return false;
    health_load(folder);

    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];
        uint64_t position = entry->damage_position;

        if (entry->verdict != DATA_DAMAGED || position >= entry->file_bytes)
            continue;
        if (check_part(folder, entry->path, (struct range){position, position + RECHECK_BYTES}, &position,
                       error))
            health_forget(entry);
    }
    return task_tick(folder->task, error);
}
