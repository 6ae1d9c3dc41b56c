#include "backup/health.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

/* Where versions before 1.2 noted damage. It holds the modification time of the damaged contents. */
#define DAMAGE_ATTRIBUTE "user.nsclone.damaged"

#define NO_CRC "-"

enum {
    LINE_BYTES = 512
};

/* The fields of a line of the health file, before the image's name. docs/backups.md describes them. */
enum note_field {
    FIELD_VERDICT,
    FIELD_SOURCE_STATE,
    FIELD_FILE_BYTES,
    FIELD_DAMAGE_POSITION,
    FIELD_READ_AT,
    FIELD_CRC,
    NOTE_FIELDS
};

static const char *const verdict_names[] = {"unchecked", "intact", "damaged"};

struct note {
    char text[LINE_BYTES];
    const char *fields[NOTE_FIELDS];
    const char *name;
};

static bool is_damaged(const struct folder_entry *entry)
{
    return entry->access == ENTRY_UNREADABLE || entry->verdict == DATA_DAMAGED;
}

/* As parent_of, but another image that has the parent's name does not count. */
static size_t true_parent(const struct folder *folder, size_t index)
{
    const struct folder_entry *child = &folder->entries[index];
    const size_t parent = parent_of(folder, index);

    if (parent < folder->count && child->access == ENTRY_READ &&
        folder->entries[parent].access == ENTRY_READ &&
        !identity_is_named(&folder->entries[parent].identity, &child->parent_identity))
        return folder->count;
    return parent;
}

/* Follows a chain down to the image that is damaged or lacks its parent. Gives the folder's count if there is
 * none, and then sets *is_locked. */
static size_t find_break(const struct folder *folder, size_t index, bool *is_locked)
{
    for (size_t depth = 0; depth < CHAIN_IMAGES_MAX; depth++) {
        const struct folder_entry *entry = &folder->entries[index];

        if (is_damaged(entry))
            return index;
        *is_locked = *is_locked || entry->access == ENTRY_LOCKED;

        /* Only a backup's name tells the kind of an image that is locked. */
        if (entry->is_full || (entry->access == ENTRY_LOCKED && entry->sequence == 0))
            return folder->count;

        const size_t parent = true_parent(folder, index);

        if (parent == folder->count)
            return index;
        index = parent;
    }
    return index;
}

enum image_state health_state(const struct folder *folder, size_t index)
{
    const struct folder_entry *entry = &folder->entries[index];
    bool is_locked = false;

    if (is_damaged(entry))
        return STATE_DAMAGED;
    if (find_break(folder, index, &is_locked) < folder->count)
        return STATE_BROKEN;
    if (entry->has_losses)
        return STATE_PARTIAL;
    if (is_locked)
        return STATE_LOCKED;
    return entry->is_inconsistent ? STATE_INCONSISTENT : STATE_OK;
}

const char *health_state_name(enum image_state state)
{
    static const char *const names[] = {"ok", "inconsistent", "locked", "partial", "broken", "damaged"};

    return names[state];
}

struct census health_census(const struct folder *folder)
{
    struct census census = {0};

    for (size_t i = 0; i < folder->count; i++) {
        const struct folder_entry *entry = &folder->entries[i];

        if (entry->is_removed)
            continue;

        const enum image_state state = health_state(folder, i);

        census.images[state]++;
        if (entry->sequence != 0 && state < STATE_PARTIAL)
            census.newest_sound_seconds = entry->seconds;
    }

    const uint64_t unusable = census.images[STATE_DAMAGED] + census.images[STATE_BROKEN];

    if (unusable > 0)
        task_alert(folder->task,
                   "%" PRIu64
                   " of the images in %s cannot be restored, and stay until you remove them; nsclone list "
                   "shows which",
                   unusable, folder->path);
    return census;
}

void health_explain(const struct folder *folder, size_t index, struct error *error)
{
    const char *path = folder->entries[index].path;
    bool is_locked = false;
    const struct folder_entry *culprit = &folder->entries[find_break(folder, index, &is_locked)];

    if (!is_damaged(culprit))
        error_set(error, NSCLONE_DAMAGED,
                  "%s cannot be restored, since the parent of %s is missing or replaced", path,
                  culprit->name);
    else if (culprit->path == path)
        error_set(error, NSCLONE_DAMAGED, "%s is damaged", path);
    else
        error_set(error, NSCLONE_DAMAGED, "%s rests on %s, which is damaged", path, culprit->name);
}

static void set_verdict(struct folder_entry *entry, enum verdict_on_data verdict, uint64_t position)
{
    entry->has_news = entry->has_news || entry->verdict != verdict || entry->damage_position != position;
    entry->verdict = verdict;
    entry->damage_position = position;
    entry->is_fresh = verdict == DATA_INTACT;
}

void health_note_intact(struct folder_entry *entry)
{
    /* With its key, the image proves good. So its checksum changed because it was encrypted anew. */
    if (entry->verdict == DATA_DAMAGED && entry->access == ENTRY_READ)
        entry->has_crc = false;
    set_verdict(entry, DATA_INTACT, 0);
}

void health_note_damage(struct folder_entry *entry, uint64_t position)
{
    set_verdict(entry, DATA_DAMAGED, position);
}

void health_forget(struct folder_entry *entry)
{
    set_verdict(entry, DATA_UNCHECKED, 0);
}

/* NULL if there is none. */
static FILE *open_notes(const struct folder *folder)
{
    const int fd = openat(folder->fd, HEALTH_FILE, O_RDONLY | O_NONBLOCK | O_NOFOLLOW | O_CLOEXEC);
    FILE *file = fd >= 0 ? fdopen(fd, "r") : NULL;

    if (file == NULL && fd >= 0)
        close(fd);
    return file;
}

/* False after the last. */
static bool next_note(FILE *file, struct note *note)
{
    while (file != NULL && fgets(note->text, sizeof note->text, file) != NULL) {
        char *rest = note->text;

        rest[strcspn(rest, "\r\n")] = '\0';
        for (size_t i = 0; i < NOTE_FIELDS; i++)
            note->fields[i] = strsep(&rest, " ");
        note->name = rest;
        if (rest != NULL)
            return true;
    }
    return false;
}

static struct folder_entry *entry_named(const struct folder *folder, const char *name)
{
    for (size_t i = 0; i < folder->count; i++) {
        if (strcmp(folder->entries[i].name, name) == 0)
            return &folder->entries[i];
    }
    return NULL;
}

static void apply_note(const struct note *note, struct folder_entry *entry)
{
    const char *const *fields = note->fields;
    const bool has_same_size = strtoull(fields[FIELD_FILE_BYTES], NULL, 10) == entry->file_bytes;

    /* Another size means another file, unless the image is locked. Then only the note shows that it was cut
     * short. */
    if (!has_same_size && entry->access != ENTRY_LOCKED)
        return;
    entry->has_crc = strcmp(fields[FIELD_CRC], NO_CRC) != 0;
    entry->crc = (uint32_t)strtoul(fields[FIELD_CRC], NULL, 16);
    if (entry->access == ENTRY_LOCKED) {
        entry->has_losses = strcmp(fields[FIELD_SOURCE_STATE], health_state_name(STATE_PARTIAL)) == 0;
        entry->is_inconsistent =
            strcmp(fields[FIELD_SOURCE_STATE], health_state_name(STATE_INCONSISTENT)) == 0;
    }

    /* This is not written back. The note thus keeps the right size, and a good copy of the file ends the
     * damage. */
    if (!has_same_size) {
        entry->verdict =
            strcmp(fields[FIELD_VERDICT], verdict_names[DATA_DAMAGED]) != 0 ? DATA_DAMAGED : DATA_UNCHECKED;
        entry->damage_position = BYTES_UNKNOWN;
        return;
    }
    for (size_t verdict = 0; verdict < COUNT_OF(verdict_names); verdict++) {
        if (strcmp(fields[FIELD_VERDICT], verdict_names[verdict]) == 0)
            entry->verdict = (enum verdict_on_data)verdict;
    }
    entry->damage_position = strtoull(fields[FIELD_DAMAGE_POSITION], NULL, 10);
    entry->read_at = strtoull(fields[FIELD_READ_AT], NULL, 10);
}

static bool has_damage_attribute(const char *path)
{
    struct timespec then;
    struct stat status;

    return getxattr(path, DAMAGE_ATTRIBUTE, &then, sizeof then) == sizeof then && stat(path, &status) == 0 &&
           then.tv_sec == status.st_mtim.tv_sec && then.tv_nsec == status.st_mtim.tv_nsec;
}

void health_load(struct folder *folder)
{
    CLEANUP(fclosep) FILE *file = open_notes(folder);

    for (struct note note; next_note(file, &note);) {
        struct folder_entry *entry = entry_named(folder, note.name);

        if (entry != NULL)
            apply_note(&note, entry);
    }

    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];

        if (entry->verdict != DATA_DAMAGED && has_damage_attribute(entry->path))
            health_note_damage(entry, BYTES_UNKNOWN);
    }
}

/* Only pruning needs to know that an image is intact, so a folder without backups gets a file only for
 * damage. */
static bool is_worth_a_note(const struct folder_entry *entry)
{
    return !entry->is_removed && (entry->sequence != 0 || entry->verdict == DATA_DAMAGED) &&
           strpbrk(entry->name, "\r\n") == NULL;
}

static void print_note(FILE *file, const struct folder_entry *entry)
{
    enum image_state source = entry->is_inconsistent ? STATE_INCONSISTENT : STATE_OK;
    char crc[16] = NO_CRC;

    if (entry->has_losses)
        source = STATE_PARTIAL;
    if (entry->has_crc)
        snprintf(crc, sizeof crc, "%08" PRIx32, entry->crc);
    fprintf(file, "%s %s %" PRIu64 " %" PRIu64 " %" PRIu64 " %s %s\n", verdict_names[entry->verdict],
            health_state_name(source), entry->file_bytes, entry->damage_position, entry->read_at, crc,
            entry->name);
}

/* The file is read again, since a verify may have written it while a backup ran, or the reverse. */
static void print_notes(FILE *file, const struct folder *folder)
{
    CLEANUP(fclosep) FILE *earlier = open_notes(folder);

    for (struct note note; next_note(earlier, &note);) {
        const struct folder_entry *entry = entry_named(folder, note.name);
        const bool stays = entry != NULL ? !entry->has_news && !entry->is_removed
                                         : faccessat(folder->fd, note.name, F_OK, 0) == 0;

        if (!stays)
            continue;
        for (size_t i = 0; i < NOTE_FIELDS; i++)
            fprintf(file, "%s ", note.fields[i]);
        fprintf(file, "%s\n", note.name);
    }

    for (size_t i = 0; i < folder->count; i++) {
        if (folder->entries[i].has_news && is_worth_a_note(&folder->entries[i]))
            print_note(file, &folder->entries[i]);
    }
}

/* The file is not synced, since no backup depends on it. It is readable by all, so that a verify by root
 * does not hide it from the folder's owner. */
static bool write_notes(const struct folder *folder)
{
    char path[PATH_MAX];
    char temporary[PATH_MAX];

    snprintf(path, sizeof path, "%s/" HEALTH_FILE, folder->path);
    snprintf(temporary, sizeof temporary, "%s/." HEALTH_FILE ".nsclone-XXXXXX", folder->path);

    const int fd = mkostemp(temporary, O_CLOEXEC);

    if (fd < 0)
        return false;
    fchmod(fd, 0644);

    FILE *file = fdopen(fd, "w");

    if (file != NULL) {
        print_notes(file, folder);

        const bool is_printed = ferror(file) == 0;

        if (fclose(file) == 0 && is_printed && rename(temporary, path) == 0)
            return true;
    } else {
        closep(&fd);
    }

    const int errnum = errno;

    unlink(temporary);
    errno = errnum;
    return false;
}

void health_save(struct folder *folder)
{
    const bool has_file = faccessat(folder->fd, HEALTH_FILE, F_OK, 0) == 0;
    bool has_changes = false;
    bool has_new_damage = false;

    if (folder->settings.is_dry_run)
        return;
    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];
        const uint64_t latest = folder->entries[folder->count - 1].sequence;

        if (entry->is_fresh && entry->read_at != latest) {
            entry->read_at = latest;
            entry->has_news = true;
        }
        if (entry->is_fresh && has_damage_attribute(entry->path))
            removexattr(entry->path, DAMAGE_ATTRIBUTE);
        has_changes = has_changes || (entry->has_news && (has_file || is_worth_a_note(entry))) ||
                      (entry->is_removed && has_file);
        has_new_damage = has_new_damage || (entry->has_news && entry->verdict == DATA_DAMAGED);
    }
    if (!has_changes)
        return;
    if (write_notes(folder)) {
        for (size_t i = 0; i < folder->count; i++)
            folder->entries[i].has_news = false;
    } else if (has_new_damage) {
        task_alert(folder->task,
                   "cannot note the damage in %s/" HEALTH_FILE
                   " (%m), so list and backup will not know of it",
                   folder->path);
    } else {
        task_note(folder->task, NSCLONE_NOTE_DETAIL, "cannot write %s/" HEALTH_FILE ": %m", folder->path);
    }
}
