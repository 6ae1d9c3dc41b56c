#include "backup/folder.h"

#include "age/envelope.h"
#include "base/newfile.h"
#include "device/identity.h"
#include "image/decoder.h"
#include "image/detect_format.h"
#include "image/digest.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#define TIME_FORMAT "%Y%m%dT%H%M%SZ"
#define LEFTOVER_SUFFIX ".nsclone-??????"

enum {
    SEQUENCE_DIGITS = 8,
    TAG_DIGITS = 6,
    SNIFFED_BYTES = 32
};

bool source_tag_of(const struct device *device, struct source_tag *tag, struct error *error)
{
    struct text identities[2];
    struct hasher hasher = {0};
    uint8_t digest[DIGEST_BYTES];
    bool ok = true;

    device_identities(device, identities);
    for (size_t i = 0; ok && i < COUNT_OF(identities); i++) {
        hasher_begin(&hasher);
        hasher_add(&hasher, identities[i].s, strlen(identities[i].s));
        ok = hasher_end(&hasher, digest, error);
        if (ok)
            memcpy(tag->halves[i], text_hex(digest, TAG_DIGITS / 2).s, sizeof tag->halves[i]);
    }
    hasher_close(&hasher);
    return ok;
}

bool same_source(struct source_tag a, struct source_tag b)
{
    return strcmp(a.halves[0], b.halves[0]) == 0 || strcmp(a.halves[1], b.halves[1]) == 0;
}

/* "00000042-20240131T235959Z-0a1b2c3d4e5f-full.zst" */
static bool parse_name(const char *name, struct folder_entry *entry)
{
    static const char *const endings[] = {"full.zst",     "full.nsc",     "incr.nsc",
                                          "full.zst.age", "full.nsc.age", "incr.nsc.age"};
    struct tm time = {0};
    const char *rest = strspn(name, "0123456789") == SEQUENCE_DIGITS
                           ? strptime(name + SEQUENCE_DIGITS, "-" TIME_FORMAT "-", &time)
                           : NULL;

    if (rest == NULL || strspn(rest, "0123456789abcdef") != 2 * (size_t)TAG_DIGITS ||
        rest[2 * (size_t)TAG_DIGITS] != '-')
        return false;
    for (size_t i = 0; i < COUNT_OF(endings); i++) {
        if (strcmp(rest + 2 * (size_t)TAG_DIGITS + 1, endings[i]) != 0)
            continue;
        entry->sequence = strtoull(name, NULL, 10);
        entry->seconds = (uint64_t)timegm(&time);
        entry->is_full = endings[i][0] == 'f';
        entry->is_encrypted = strstr(endings[i], ".age") != NULL;
        memcpy(entry->tag.halves[0], rest, TAG_DIGITS);
        memcpy(entry->tag.halves[1], rest + TAG_DIGITS, TAG_DIGITS);
    }
    return entry->sequence != 0;
}

void folder_init(struct folder *folder, struct task *task, const char *path, struct folder_settings settings)
{
    *folder = (struct folder){.task = task, .settings = settings, .path = path, .fd = -1};
}

bool folder_open(struct folder *folder, struct error *error)
{
    folder->fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder->fd < 0)
        return fail(error, NSCLONE_REFUSED, "cannot open the folder %s: %m", folder->path);
    return true;
}

void folder_close(struct folder *folder)
{
    for (size_t i = 0; i < folder->count; i++)
        free(folder->entries[i].path);
    free(folder->entries);
    if (folder->path != NULL && folder->fd >= 0)
        close(folder->fd);
}

bool folder_lock(const struct folder *folder, struct error *error)
{
    if (flock(folder->fd, LOCK_EX | LOCK_NB) == 0)
        return true;
    if (errno == EWOULDBLOCK)
        return fail(error, NSCLONE_REFUSED, "%s is locked: another backup into it is still running",
                    folder->path);
    return fail(error, NSCLONE_REFUSED, "cannot lock %s: %m", folder->path);
}

static struct folder_entry *append(struct folder *folder, const char *name, struct error *error)
{
    struct folder_entry *entries = reallocarray(folder->entries, folder->count + 1, sizeof *entries);
    const char *slash = folder->path[strlen(folder->path) - 1] == '/' ? "" : "/";
    char *path = NULL;

    if (entries != NULL)
        folder->entries = entries;
    if (entries == NULL ||
        asprintf(&path, "%s%s%s%s", folder->path[0] == '-' ? "./" : "", folder->path, slash, name) < 0) {
        error_set(error, NSCLONE_FAILED, "out of memory");
        return NULL;
    }
    entries[folder->count] = (struct folder_entry){.path = path, .name = strrchr(path, '/') + 1};
    parse_name(name, &entries[folder->count]);
    return &entries[folder->count++];
}

static void drop_last(struct folder *folder)
{
    free(folder->entries[--folder->count].path);
}

static void take_from_image(struct folder_entry *entry, const struct image_header *header,
                            const struct image_trailer *trailer)
{
    entry->access = ENTRY_READ;
    entry->is_inconsistent = trailer->inconsistent;
    entry->has_losses = trailer->bytes[EXTENT_UNREADABLE] != 0;
    entry->size_bytes = header->disk.size_bytes;
    entry->is_full = !header_has(header, FEATURE_PARENT);
    entry->seconds = entry->sequence != 0 ? entry->seconds : header->created_ns / 1000000000;
    memcpy(entry->parent, header->parent.name, sizeof entry->parent);
    entry->identity = identity_of(header, trailer->digest);
    entry->parent_identity = header->parent.identity;
}

/* Without `keys`, an age file is not opened. False if the file proves to hold something other than an image.
 */
static bool read_entry(const struct folder *folder, struct folder_entry *entry, const struct keys *keys,
                       bool is_age)
{
    struct error error = {.status = NSCLONE_REFUSED};
    CLEANUP(input_closep) struct input *input = NULL;
    CLEANUP(decoder_freep) struct decoder *decoder = NULL;
    const uint8_t *start = NULL;
    size_t bytes = 0;
    bool is_image = true;

    if (keys != NULL || !is_age)
        input = input_open(folder->task, entry->path, (struct input_settings){.keys = keys}, &error);
    if (input != NULL) {
        if (input_peek(input, SNIFFED_BYTES, &start, &bytes, &error))
            is_image = resembles_image(start, bytes);
        decoder = decoder_new(input, &error);
    }
    entry->is_encrypted |= is_age;
    entry->access = is_age && error.status == NSCLONE_REFUSED ? ENTRY_LOCKED : ENTRY_UNREADABLE;
    if (decoder != NULL && decoder_trailer(decoder) != NULL)
        take_from_image(entry, decoder_header(decoder), decoder_trailer(decoder));
    return is_image;
}

static bool read_start(const struct folder *folder, const char *name, uint8_t start[SNIFFED_BYTES])
{
    CLEANUP(closep) const int fd = openat(folder->fd, name, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

    return fd >= 0 && read(fd, start, SNIFFED_BYTES) == SNIFFED_BYTES;
}

/* Adds a file if it has the name of a backup, or is an image. A file that goes unseen could be the child of
 * an image that is then pruned, so an error fails the job. */
static bool consider(struct folder *folder, const char *name, bool thorough, struct error *error)
{
    const struct keys *keys = folder->settings.keys;
    uint8_t start[SNIFFED_BYTES] = {0};
    struct stat status;

    if (name[0] == '.')
        return true;
    if (fstatat(folder->fd, name, &status, 0) != 0) {
        if (errno == ENOENT || errno == ELOOP)
            return true;
        return fail(error, NSCLONE_FAILED, "cannot look at %s in %s: %m", name, folder->path);
    }
    if (!S_ISREG(status.st_mode))
        return true;

    const bool has_start = read_start(folder, name, start);
    const bool is_age = memcmp(start, AGE_MAGIC, strlen(AGE_MAGIC)) == 0;
    const bool is_backup = parse_name(name, &(struct folder_entry){0});

    if (!is_backup && !(has_start && (is_age || resembles_image(start, sizeof start)))) {
        if (thorough && fnmatch("*.@(zst|nsc|age)", name, FNM_EXTMATCH) == 0)
            task_note(folder->task, NSCLONE_NOTE_WARNING,
                      "%s is left out, since it does not start as an image does", name);
        return true;
    }

    struct folder_entry *entry = append(folder, name, error);
    const bool tries_keys = thorough || !is_backup || keys->passphrase_bytes == 0;

    if (entry == NULL)
        return false;
    entry->file_bytes = (uint64_t)status.st_size;
    if (!is_backup)
        entry->seconds = (uint64_t)status.st_mtime;
    if (!read_entry(folder, entry, tries_keys ? keys : NULL, is_age) && !is_backup)
        drop_last(folder);
    return task_tick(folder->task, error);
}

static int compare_entries(const void *left, const void *right)
{
    const struct folder_entry *a = left;
    const struct folder_entry *b = right;

    if (a->sequence != b->sequence)
        return a->sequence < b->sequence ? -1 : 1;
    if (a->seconds != b->seconds)
        return a->seconds < b->seconds ? -1 : 1;
    return strverscmp(a->name, b->name);
}

bool folder_read(struct folder *folder, bool thorough, struct error *error)
{
    const struct keys *keys = folder->settings.keys;
    struct dirent **names = NULL;
    const int count = scandirat(folder->fd, ".", &names, NULL, NULL);
    bool ok = true;

    if (count < 0)
        return fail(error, NSCLONE_FAILED, "cannot read the folder %s: %m", folder->path);
    for (int i = 0; i < count; i++) {
        if (ok)
            ok = consider(folder, names[i]->d_name, thorough, error);
        free(names[i]);
    }
    free(names);
    if (folder->count > 0)
        qsort(folder->entries, folder->count, sizeof *folder->entries, compare_entries);
    folder->keys_were_tried = keys_can_decrypt(keys) && (thorough || keys->passphrase_bytes == 0);
    return ok;
}

bool folder_try_passphrase(struct folder *folder, struct error *error)
{
    if (folder->keys_were_tried || !keys_can_decrypt(folder->settings.keys))
        return true;
    for (size_t i = 0; i < folder->count; i++) {
        if (folder->entries[i].access == ENTRY_LOCKED)
            read_entry(folder, &folder->entries[i], folder->settings.keys, true);
        if (!task_tick(folder->task, error))
            return false;
    }
    folder->keys_were_tried = true;
    return true;
}

static bool is_leftover(const char *name)
{
    char inner[NAME_MAX + 1];

    if (fnmatch(".*" LEFTOVER_SUFFIX, name, 0) != 0)
        return false;
    snprintf(inner, sizeof inner, "%.*s", (int)(strlen(name) - strlen(LEFTOVER_SUFFIX) - 1), name + 1);
    return strcmp(inner, HEALTH_FILE) == 0 || parse_name(inner, &(struct folder_entry){0});
}

void folder_clear_leftovers(const struct folder *folder)
{
    struct dirent **names = NULL;
    const int count = scandirat(folder->fd, ".", &names, NULL, NULL);

    for (int i = 0; i < count; i++) {
        const char *name = names[i]->d_name;

        if (is_leftover(name) && unlinkat(folder->fd, name, 0) == 0)
            task_note(folder->task, NSCLONE_NOTE_DETAIL, "removed %s, which a killed run left", name);
        free(names[i]);
    }
    free(names);
}

struct folder_entry *folder_newest_backup(const struct folder *folder)
{
    if (folder->count == 0 || folder->entries[folder->count - 1].sequence == 0)
        return NULL;
    return &folder->entries[folder->count - 1];
}

bool folder_plan_backup(struct folder *folder, struct source_tag tag, bool is_full, struct error *error)
{
    if (folder->has_planned_entry)
        drop_last(folder);
    folder->has_planned_entry = false;

    const uint64_t sequence = folder->count > 0 ? folder->entries[folder->count - 1].sequence + 1 : 1;
    const bool is_plain = is_full && !folder->settings.packs_full_images;
    const time_t now = time(NULL);
    char when[32] = "";
    char name[128];
    struct tm utc;

    if (gmtime_r(&now, &utc) != NULL)
        strftime(when, sizeof when, TIME_FORMAT, &utc);
    snprintf(name, sizeof name, "%0*" PRIu64 "-%s-%s%s-%s.%s%s", SEQUENCE_DIGITS, sequence, when,
             tag.halves[0], tag.halves[1], is_full ? "full" : "incr", is_plain ? "zst" : "nsc",
             keys_can_encrypt(folder->settings.keys) ? ".age" : "");

    struct folder_entry *entry = append(folder, name, error);

    if (entry == NULL)
        return false;
    if (entry->sequence == 0) {
        drop_last(folder);
        return fail(error, NSCLONE_REFUSED, "%s has run out of numbers; use a new folder", folder->path);
    }
    if (!is_full) {
        snprintf(entry->parent, sizeof entry->parent, "%s", entry[-1].name);
        entry->parent_identity = entry[-1].identity;
    }
    folder->has_planned_entry = true;
    return true;
}

void folder_settle_plan(struct folder *folder)
{
    struct stat status;

    if (!folder->has_planned_entry || folder->settings.is_dry_run)
        return;

    struct folder_entry *entry = &folder->entries[folder->count - 1];

    folder->has_planned_entry = false;
    if (!device_exists(entry->path)) {
        drop_last(folder);
        return;
    }
    if (fstatat(folder->fd, entry->name, &status, 0) == 0)
        entry->file_bytes = (uint64_t)status.st_size;
    read_entry(folder, entry, folder->settings.keys, entry->is_encrypted);
    entry->has_news = entry->has_losses || entry->is_inconsistent || entry->has_crc;
}

bool folder_remove(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    entry->is_removed = unlinkat(folder->fd, entry->name, 0) == 0;
    if (!entry->is_removed || !sync_directory(folder->fd))
        return fail(error, NSCLONE_FAILED, "the backup is complete, but %s cannot be pruned: %m",
                    entry->path);
    return true;
}

/* An image that cannot be read does not name its parent. If it is a backup, its parent is the backup of the
 * same source with the number before. Any other image may rest on any older backup. */
bool may_be_parent(const struct folder_entry *parent, const struct folder_entry *child)
{
    if (child->parent[0] != '\0' || child->is_full)
        return strcmp(parent->name, child->parent) == 0;
    if (child->sequence == 0)
        return parent->seconds <= child->seconds && parent->sequence != 0;
    return parent->sequence + 1 == child->sequence && parent->sequence != 0 &&
           same_source(parent->tag, child->tag);
}

size_t parent_of(const struct folder *folder, size_t child)
{
    size_t index = 0;

    while (index < folder->count && !may_be_parent(&folder->entries[index], &folder->entries[child]))
        index++;
    return index;
}
