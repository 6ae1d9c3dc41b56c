#include "backup/folder.h"

#include "backup/backup_name.h"
#include "backup/entry_reading.h"

#include <fnmatch.h>
#include <string.h>

#define TEMPORARY_SUFFIX TEMPORARY_INFIX "??????"

/* Whether a name is a dot, then `inner`, and then what matches `suffix`. */
static bool unwrap_hidden_name(const char *name, const char *suffix, char inner[NAME_MAX + 1])
{
    const size_t length = strlen(name);

    if (name[0] != '.' || length <= strlen(suffix) + 1 ||
        fnmatch(suffix, name + length - strlen(suffix), 0) != 0)
        return false;
    snprintf(inner, NAME_MAX + 1, "%.*s", (int)(length - strlen(suffix) - 1), name + 1);
    return true;
}

/* Whether a listed file stands in for a missing one (store/names.h), whose name it gives. */
static bool is_stand_in(const struct folder *folder, const char *name, char missing[NAME_MAX + 1])
{
    return unwrap_hidden_name(name, READY_SUFFIX, missing) && !listing_find(&folder->listing, missing).exists;
}

void folder_init(struct folder *folder, struct task *task, const char *path, struct folder_settings settings)
{
    *folder =
        (struct folder){.task = task, .settings = settings, .path = path, .is_remote = name_is_remote(path)};
}

void folder_forget_images(struct folder *folder)
{
    for (size_t i = 0; i < folder->count; i++)
        free(folder->entries[i].path);
    folder->count = 0;
}

void folder_close(struct folder *folder)
{
    folder_forget_images(folder);
    free(folder->entries);
    listing_close(&folder->listing);
}

bool folder_list(struct folder *folder, struct error *error)
{
    CLEANUP(listing_close) struct listing listing = {0};

    if (!store_list(folder->task, folder->path, &listing, error))
        return false;
    errno = ENOENT;
    if (!listing.exists)
        return fail(error, NSCLONE_REFUSED, "cannot open the folder %s: %m", folder->path);
    listing_close(&folder->listing);
    folder->listing = listing;
    listing = (struct listing){0};
    return true;
}

void folder_rename_entry(struct folder_entry *entry, char *path)
{
    free(entry->path);
    entry->path = path;
    entry->name = name_last_part(path);
    backup_name_parse(entry->name, entry);
}

static struct folder_entry *append(struct folder *folder, const char *name, struct error *error)
{
    struct folder_entry *entries = reallocarray(folder->entries, folder->count + 1, sizeof *entries);
    char path[PATH_MAX];

    if (entries != NULL)
        folder->entries = entries;
    if (!name_within(folder->path, name, path)) {
        error_set(error, NSCLONE_REFUSED, "the name of %s in %s is too long", name, folder->path);
        return NULL;
    }

    char *copy = entries != NULL ? strdup(path) : NULL;

    if (copy == NULL) {
        error_set(error, NSCLONE_FAILED, "out of memory");
        return NULL;
    }
    entries[folder->count] = (struct folder_entry){0};
    folder_rename_entry(&entries[folder->count], copy);
    return &entries[folder->count++];
}

static void drop_entry(struct folder *folder, size_t index)
{
    free(folder->entries[index].path);
    folder->count--;
    memmove(&folder->entries[index], &folder->entries[index + 1],
            (folder->count - index) * sizeof *folder->entries);
}

/* A file that goes unseen could be the child of an image that is then pruned, so an error fails the job. */
static bool consider(struct folder *folder, const char *name, struct stored_file file, bool warns_of_others,
                     struct error *error)
{
    struct folder_entry *entry = append(folder, name, error);
    bool may_be_image = true;

    if (entry == NULL)
        return false;
    entry->file = file;
    entry->access = ENTRY_LOCKED;
    if (entry->sequence == 0 && !entry_sniff(folder->task, entry, &may_be_image, error))
        return false;
    if (may_be_image)
        return true;
    drop_entry(folder, folder->count - 1);
    if (warns_of_others && fnmatch("*.@(zst|nsc|age)", name, FNM_EXTMATCH) == 0)
        task_note(folder->task, NSCLONE_NOTE_WARNING,
                  "%s is left out, since it does not start as an image does", name);
    return true;
}

bool folder_find_images(struct folder *folder, bool warns_of_others, struct error *error)
{
    for (size_t i = 0; i < folder->listing.count; i++) {
        const struct listed_file *listed = &folder->listing.files[i];
        char missing[NAME_MAX + 1];
        const char *name = listed->name;

        if (is_stand_in(folder, name, missing) && backup_name_sequence(missing) != 0)
            name = missing;
        if (name[0] != '.' && !listed->file.is_folder &&
            !consider(folder, name, listed->file, warns_of_others, error))
            return false;
    }
    return true;
}

static bool has_unknown_backup(const struct folder *folder)
{
    for (size_t i = 0; i < folder->listing.count; i++) {
        const struct listed_file *listed = &folder->listing.files[i];
        const struct folder_entry *entry = folder_entry_named(folder, listed->name);

        if (backup_name_sequence(listed->name) != 0 && !listed->file.is_folder &&
            (entry == NULL || !is_same_file(entry->file, listed->file)))
            return true;
    }
    return false;
}

bool folder_catch_up(struct folder *folder, bool *has_changed, struct error *error)
{
    if (!folder_list(folder, error))
        return false;
    *has_changed = has_unknown_backup(folder);
    for (size_t i = folder->count; i-- > 0;) {
        if (!folder_listed_file(folder, folder->entries[i].name).exists)
            drop_entry(folder, i);
    }
    return true;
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

/* What an entry stays without being opened, or ENTRY_READ if it is to be opened. */
static enum entry_access access_if_spared(const struct folder *folder, const struct folder_entry *entry,
                                          bool thorough)
{
    const struct keys *keys = folder->settings.keys;

    if (entry->sequence == 0)
        return ENTRY_READ;
    if (entry->is_encrypted && !keys_can_decrypt(keys))
        return ENTRY_LOCKED;
    if (folder->is_remote && entry->contents.is_known && !(entry->is_encrypted && thorough))
        return ENTRY_NOTED;
    return entry->is_encrypted && keys->passphrase_bytes > 0 && !thorough ? ENTRY_LOCKED : ENTRY_READ;
}

bool folder_open_images(struct folder *folder, bool thorough, struct error *error)
{
    folder->keys_were_tried = keys_can_decrypt(folder->settings.keys);
    for (size_t i = folder->count; i-- > 0;) {
        struct folder_entry *entry = &folder->entries[i];
        bool is_image = true;

        entry->access = access_if_spared(folder, entry, thorough);
        if (entry->access == ENTRY_LOCKED)
            folder->keys_were_tried = false;
        if (entry->access == ENTRY_READ &&
            !entry_read(folder->task, folder->settings.keys, entry, &is_image, error))
            return false;
        if (!is_image && entry->sequence == 0)
            drop_entry(folder, i);
    }
    if (folder->count > 0)
        qsort(folder->entries, folder->count, sizeof *folder->entries, compare_entries);
    return true;
}

bool folder_open_noted(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    bool is_image = true;

    return entry->access != ENTRY_NOTED ||
           entry_read(folder->task, folder->settings.keys, entry, &is_image, error);
}

bool folder_open_the_rest(struct folder *folder, struct error *error)
{
    const bool tries_keys = keys_can_decrypt(folder->settings.keys) && !folder->keys_were_tried;

    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];
        bool is_image = true;

        if ((entry->access == ENTRY_NOTED || (entry->access == ENTRY_LOCKED && tries_keys)) &&
            !entry_read(folder->task, folder->settings.keys, entry, &is_image, error))
            return false;
    }
    folder->keys_were_tried |= tries_keys;
    return true;
}

bool folder_open_new_file(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    bool is_image = true;

    entry->contents = (struct entry_contents){0};
    entry->has_news = true;
    entry->file = (struct stored_file){0};
    if (!entry_read(folder->task, folder->settings.keys, entry, &is_image, error))
        return false;
    return entry->file.exists || store_find(folder->task, entry->path, &entry->file, error);
}

struct stored_file folder_listed_file(const struct folder *folder, const char *name)
{
    const struct stored_file file = listing_find(&folder->listing, name);
    char ready[PATH_MAX];

    if (file.exists || !name_when_ready(name, ready))
        return file;
    return listing_find(&folder->listing, ready);
}

bool folder_had_source(const struct folder *folder, struct source_tag tag)
{
    for (size_t i = 0; i < folder->former_source_count; i++) {
        if (same_source(folder->former_sources[i], tag))
            return true;
    }
    return false;
}

void folder_add_former_source(struct folder *folder, struct source_tag tag)
{
    if (!folder_had_source(folder, tag) && folder->former_source_count < FORMER_SOURCES_MAX)
        folder->former_sources[folder->former_source_count++] = tag;
}

struct folder_entry *folder_entry_named(const struct folder *folder, const char *name)
{
    for (size_t i = 0; i < folder->count; i++) {
        if (strcmp(folder->entries[i].name, name) == 0)
            return &folder->entries[i];
    }
    return NULL;
}

static bool is_leftover(const char *name, char meant[NAME_MAX + 1])
{
    if (!unwrap_hidden_name(name, TEMPORARY_SUFFIX, meant) && !unwrap_hidden_name(name, READY_SUFFIX, meant))
        return false;
    return strcmp(meant, HEALTH_FILE) == 0 || backup_name_sequence(meant) != 0;
}

bool folder_clear_leftovers(const struct folder *folder)
{
    bool has_found = false;

    for (size_t i = 0; i < folder->listing.count; i++) {
        const struct listed_file *listed = &folder->listing.files[i];
        char meant[NAME_MAX + 1];
        char path[PATH_MAX];
        char meant_path[PATH_MAX];
        struct error error;
        bool is_gone = false;

        if (!is_leftover(listed->name, meant) || !name_within(folder->path, listed->name, path) ||
            !name_within(folder->path, meant, meant_path))
            continue;
        has_found = true;
        if (is_stand_in(folder, listed->name, meant)) {
            if (!store_move(folder->task, path, meant_path, listed->file.bytes, &error))
                task_note(folder->task, NSCLONE_NOTE_WARNING, "%s", error.message);
        } else if (store_remove(folder->task, path, &is_gone, &error)) {
            task_note(folder->task, NSCLONE_NOTE_DETAIL, "removed %s, which a killed run left", listed->name);
        }
    }
    return has_found;
}

struct folder_entry *folder_newest_backup(const struct folder *folder)
{
    if (folder->count == 0 || folder->entries[folder->count - 1].sequence == 0)
        return NULL;
    return &folder->entries[folder->count - 1];
}

bool folder_is_planned(const struct folder *folder, const struct folder_entry *entry)
{
    return folder->has_planned_entry && entry == &folder->entries[folder->count - 1];
}

void folder_drop_plan(struct folder *folder)
{
    if (folder->has_planned_entry)
        drop_entry(folder, folder->count - 1);
    folder->has_planned_entry = false;
}

bool folder_plan_backup(struct folder *folder, struct source_tag tag, bool is_full, struct error *error)
{
    folder_drop_plan(folder);

    const uint64_t sequence = folder->count > 0 ? folder->entries[folder->count - 1].sequence + 1 : 1;
    const struct backup_kind kind = {.is_full = is_full,
                                     .is_packed = !is_full || folder->settings.packs_full_images,
                                     .is_encrypted = keys_can_encrypt(folder->settings.keys)};
    char name[BACKUP_NAME_BYTES];

    backup_name_make(sequence, tag, kind, name);

    struct folder_entry *entry = append(folder, name, error);

    if (entry == NULL)
        return false;
    if (entry->sequence == 0) {
        drop_entry(folder, folder->count - 1);
        return fail(error, NSCLONE_REFUSED, "%s has run out of numbers; use a new folder", folder->path);
    }
    if (!is_full) {
        snprintf(entry->parent, sizeof entry->parent, "%s", entry[-1].name);
        entry->parent_identity = entry[-1].contents.identity;
    }
    folder->has_planned_entry = true;
    return true;
}

bool folder_settle_plan(struct folder *folder, struct error *error)
{
    if (!folder->has_planned_entry || folder->settings.is_dry_run)
        return true;

    struct folder_entry *entry = &folder->entries[folder->count - 1];
    const bool ok = folder_open_new_file(folder, entry, error);

    if (!ok || !entry->file.exists)
        folder_drop_plan(folder);
    folder->has_planned_entry = false;
    return ok;
}

bool folder_remove(struct folder *folder, size_t index, struct error *error)
{
    bool is_gone = folder->settings.is_dry_run;
    const bool ok = is_gone || store_remove(folder->task, folder->entries[index].path, &is_gone, error);

    if (is_gone)
        drop_entry(folder, index);
    folder->has_news |= is_gone;
    return ok;
}
