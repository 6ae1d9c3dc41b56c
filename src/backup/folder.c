#include "backup/folder.h"

#include "age/envelope.h"
#include "image/decoder.h"
#include "image/detect_format.h"
#include "image/point.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <string.h>

#define TIME_FORMAT "%Y%m%dT%H%M%SZ"
#define TEMPORARY_SUFFIX TEMPORARY_INFIX "??????"

enum {
    SEQUENCE_DIGITS = 8,
    SNIFFED_BYTES = 32
};

/* "00000042-20240131T235959Z-0a1b2c3d4e5f-full.zst" */
static bool parse_name(const char *name, struct folder_entry *entry)
{
    static const char *const endings[] = {"-full.zst",     "-full.nsc",     "-incr.nsc",
                                          "-full.zst.age", "-full.nsc.age", "-incr.nsc.age"};
    struct tm time = {0};
    struct source_tag tag;
    const char *rest = strspn(name, "0123456789") == SEQUENCE_DIGITS
                           ? strptime(name + SEQUENCE_DIGITS, "-" TIME_FORMAT "-", &time)
                           : NULL;

    if (rest == NULL || !source_tag_parse(rest, &tag))
        return false;
    for (size_t i = 0; i < COUNT_OF(endings); i++) {
        if (strcmp(rest + TAG_DIGITS, endings[i]) != 0)
            continue;
        entry->sequence = strtoull(name, NULL, 10);
        entry->seconds = (uint64_t)timegm(&time);
        entry->is_full = endings[i][1] == 'f';
        entry->is_encrypted = strstr(endings[i], ".age") != NULL;
        entry->tag = tag;
    }
    return entry->sequence != 0;
}

/* 0 unless it is the name of a backup. */
static uint64_t sequence_in(const char *name)
{
    struct folder_entry entry = {0};

    parse_name(name, &entry);
    return entry.sequence;
}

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
    parse_name(entry->name, entry);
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

static void take_from_image(struct folder_entry *entry, const struct image_header *header,
                            const struct image_trailer *trailer)
{
    const struct entry_contents noted = entry->contents;

    entry->access = ENTRY_READ;
    entry->is_inconsistent = trailer->inconsistent;
    entry->has_losses = trailer->bytes[EXTENT_UNREADABLE] != 0;
    entry->is_full = !header_has(header, FEATURE_PARENT);
    entry->seconds = entry->sequence != 0 ? entry->seconds : header->created_ns / 1000000000;
    memcpy(entry->parent, header->parent.name, sizeof entry->parent);
    entry->parent_identity = header->parent.identity;
    entry->contents = (struct entry_contents){
        .is_known = true,
        .identity = identity_of(header, trailer->digest),
        .size_bytes = header->disk.size_bytes,
        .parent_sequence = sequence_in(header->parent.name),
        .parent_created_ns = header->parent.identity.created_ns,
        .passes = trailer->passes,
        .stored_bytes = trailer->bytes[EXTENT_DATA],
    };

    const bool is_as_noted = noted.identity.created_ns == header->created_ns &&
                             noted.parent_sequence == entry->contents.parent_sequence;

    /* The note is of another file, which had the same name and size. */
    if (noted.is_known && !is_as_noted) {
        entry->data_bytes = 0;
        entry->checksums = (struct file_checksums){0};
    }
    entry->has_news |= !is_as_noted;
}

static bool is_closed_to_user(const struct error *error)
{
    return error->errnum == EACCES || error->errnum == EPERM;
}

/* Whether an image could not be opened for a reason that says nothing about it, such as a lack of memory or a
 * store that cannot be reached. */
static bool is_fault_of_system(const struct folder *folder, const struct error *error)
{
    if (folder->is_remote)
        return error->status == NSCLONE_FAILED;

    const bool is_gone = error->errnum == ENOENT || error->errnum == ESTALE || error->cause == CAUSE_REPLACED;

    if (is_gone || is_closed_to_user(error) || may_mean_damage(error))
        return false;
    return error->cause == CAUSE_SYSTEM || error->status == NSCLONE_FAILED;
}

/* Whatever is wrong with the file shows in its entry, and any other trouble fails the job. Sets *is_image to
 * false if the file proves to hold something else. */
static bool read_entry(const struct folder *folder, struct folder_entry *entry, bool *is_image,
                       struct error *error)
{
    const struct input_settings settings = {.keys = folder->settings.keys};
    CLEANUP(input_closep) struct input *input = input_open(folder->task, entry->path, settings, error);
    CLEANUP(decoder_freep) struct decoder *decoder = NULL;
    const uint8_t *start = NULL;
    size_t bytes = 0;

    *is_image = true;
    if (input != NULL && input_peek(input, SNIFFED_BYTES, &start, &bytes, error)) {
        entry->is_encrypted = input_is_encrypted(input);
        entry->file = input_file(input);
        *is_image = resembles_image(start, bytes);
        decoder = decoder_new(input, error);
    }
    if (decoder != NULL && decoder_trailer(decoder) != NULL) {
        take_from_image(entry, decoder_header(decoder), decoder_trailer(decoder));
        return true;
    }
    if (decoder == NULL && is_fault_of_system(folder, error))
        return false;

    const bool is_refused = decoder == NULL && error->status == NSCLONE_REFUSED;

    entry->is_encrypted |= is_refused && error->cause == CAUSE_NO_KEY;

    const bool lacks_key = is_refused && entry->is_encrypted && error->cause != CAUSE_SYSTEM;

    entry->access =
        lacks_key || (decoder == NULL && is_closed_to_user(error)) ? ENTRY_LOCKED : ENTRY_UNREADABLE;
    return task_tick(folder->task, error);
}

struct file_start {
    uint8_t bytes[SNIFFED_BYTES];
    size_t count;
};

static void keep_start(void *context, const uint8_t *bytes, size_t count)
{
    struct file_start *start = context;
    const size_t kept = min_u64(count, SNIFFED_BYTES - start->count);

    memcpy(start->bytes + start->count, bytes, kept);
    start->count += kept;
}

/* For a file that is no backup. A local file that is closed to this user is taken for no image, and one that
 * fails to be read for a damaged image. */
static bool sniff(const struct folder *folder, struct folder_entry *entry, bool *may_be_image,
                  struct error *error)
{
    struct file_start start = {0};

    entry->seconds = entry->file.modified_ns / 1000000000;
    if (entry->file.bytes >= SNIFFED_BYTES &&
        !store_scan(folder->task, entry->path, (struct range){0, SNIFFED_BYTES}, keep_start, &start, error)) {
        *may_be_image = error->errnum != EACCES && error->errnum != ENOENT;
        return !folder->is_remote && error->cause == CAUSE_SYSTEM;
    }
    entry->is_encrypted = memcmp(start.bytes, AGE_MAGIC, strlen(AGE_MAGIC)) == 0;
    *may_be_image =
        start.count == SNIFFED_BYTES && (entry->is_encrypted || resembles_image(start.bytes, start.count));
    return true;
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
    if (entry->sequence == 0 && !sniff(folder, entry, &may_be_image, error))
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

        if (is_stand_in(folder, name, missing) && sequence_in(missing) != 0)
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

        if (sequence_in(listed->name) != 0 && !listed->file.is_folder &&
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
        if (entry->access == ENTRY_READ && !read_entry(folder, entry, &is_image, error))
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

    return entry->access != ENTRY_NOTED || read_entry(folder, entry, &is_image, error);
}

bool folder_open_the_rest(struct folder *folder, struct error *error)
{
    const bool tries_keys = keys_can_decrypt(folder->settings.keys) && !folder->keys_were_tried;

    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];
        bool is_image = true;

        if ((entry->access == ENTRY_NOTED || (entry->access == ENTRY_LOCKED && tries_keys)) &&
            !read_entry(folder, entry, &is_image, error))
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
    if (!read_entry(folder, entry, &is_image, error))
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
    return strcmp(meant, HEALTH_FILE) == 0 || sequence_in(meant) != 0;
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

static bool is_noted_parent(const struct folder_entry *parent, const struct entry_contents *child)
{
    if (parent->sequence != child->parent_sequence)
        return false;
    return child->parent_created_ns == 0 || !parent->contents.is_known ||
           parent->contents.identity.created_ns == child->parent_created_ns;
}

/* An image that cannot be read does not name its parent. If it is a backup, the health file has the parent's
 * number, or else the parent is the backup of the same source with the number before. Any other image may
 * rest on any older backup. */
bool may_be_parent(const struct folder_entry *parent, const struct folder_entry *child)
{
    if (child->parent[0] != '\0' || child->is_full)
        return point_has_name(parent->name, child->parent);
    if (parent->sequence == 0)
        return false;
    if (child->sequence == 0)
        return parent->seconds <= child->seconds;
    if (child->contents.is_known)
        return is_noted_parent(parent, &child->contents);
    return parent->sequence + 1 == child->sequence && same_source(parent->tag, child->tag);
}

/* A merge that was cut short, or a copy that deletes nothing, leaves a point both as a full image and as an
 * incremental. A reader then takes the full image, which is the entry before. */
size_t parent_of(const struct folder *folder, size_t child)
{
    for (size_t index = folder->count; index-- > 0;) {
        if (!may_be_parent(&folder->entries[index], &folder->entries[child]))
            continue;
        if (index > 0 && point_has_name(folder->entries[index - 1].name, folder->entries[index].name))
            return index - 1;
        return index;
    }
    return folder->count;
}

uint64_t folder_find_fork(const struct folder *folder)
{
    uint64_t repeated = 0;
    bool is_last_the_latest = true;

    for (size_t i = 1; i < folder->count; i++) {
        const struct folder_entry *before = &folder->entries[i - 1];
        const struct folder_entry *entry = &folder->entries[i];

        if (before->sequence == 0)
            continue;
        if (before->sequence == entry->sequence && before->seconds != entry->seconds)
            repeated = entry->sequence;
        is_last_the_latest &= before->seconds <= folder->entries[folder->count - 1].seconds;
    }
    return is_last_the_latest ? 0 : repeated;
}

size_t chain_length(const struct folder *folder, size_t index)
{
    size_t length = 0;

    for (; index < folder->count && length < CHAIN_IMAGES_MAX; index = parent_of(folder, index))
        length++;
    return length;
}
