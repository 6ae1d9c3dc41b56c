#include "backup/health_file.h"

#include "backup/state_dir.h"

#include <inttypes.h>
#include <string.h>
#include <sys/xattr.h>

/* Where versions before 1.2 noted damage. It holds the modification time of the damaged contents. */
#define DAMAGE_ATTRIBUTE "user.nsclone.damaged"

#define POINT_WORD "point"
#define FORMER_WORD "former"
#define NONE "-"
#define CACHED_COPY "health"

enum {
    LINE_BYTES = 2048,
    CRC_DIGITS = 8,
};

/* The fields of the two kinds of line about an image, before its name. */
enum verdict_field {
    VERDICT_WORD,
    VERDICT_SOURCE_STATE,
    VERDICT_FILE_BYTES,
    VERDICT_DAMAGE_POSITION,
    VERDICT_READ_AT,
    VERDICT_CRC,
    VERDICT_FIELDS
};

enum point_field {
    POINT_FILE_BYTES = 1,
    POINT_CREATED_NS,
    POINT_PARENT, /* its serial number, and perhaps a colon and its creation time */
    POINT_PASSES,
    POINT_SIZE_BYTES,
    POINT_STORED_BYTES,
    POINT_DATA_BYTES,
    POINT_DIGEST,
    POINT_SEGMENT_BYTES,
    POINT_CRCS,
    POINT_FIELDS
};

enum line_kind {
    LINE_VERDICT,
    LINE_POINT,
    LINE_FORMER_SOURCE, /* its `name` is a tag */
};

static const char *const verdict_names[] = {"unchecked", "intact", "damaged"};

struct line {
    const char *start; /* in the file's text */
    size_t bytes;
    enum line_kind kind;
    char words[LINE_BYTES];
    const char *fields[POINT_FIELDS];
    const char *name;
    uint64_t file_bytes;
};

static uint64_t number_in(const struct line *line, size_t field)
{
    return strtoull(line->fields[field], NULL, 10);
}

static bool split_line(struct line *line)
{
    char *rest = line->words;
    size_t field_count = VERDICT_FIELDS;

    snprintf(line->words, sizeof line->words, "%.*s", (int)min_u64(line->bytes, LINE_BYTES), line->start);
    line->fields[0] = strsep(&rest, " ");
    line->kind = LINE_VERDICT;
    if (strcmp(line->fields[0], POINT_WORD) == 0) {
        line->kind = LINE_POINT;
        field_count = POINT_FIELDS;
    } else if (strcmp(line->fields[0], FORMER_WORD) == 0) {
        line->kind = LINE_FORMER_SOURCE;
        field_count = 1;
    }
    for (size_t i = 1; i < field_count; i++)
        line->fields[i] = strsep(&rest, " ");
    line->name = rest;
    if (rest != NULL && line->kind != LINE_FORMER_SOURCE)
        line->file_bytes = number_in(line, line->kind == LINE_POINT ? POINT_FILE_BYTES : VERDICT_FILE_BYTES);
    return rest != NULL;
}

/* Moves *text, which may be NULL, past the line. False after the last. */
static bool next_line(const char **text, struct line *line)
{
    while (*text != NULL && **text != '\0') {
        line->start = *text;
        line->bytes = strcspn(*text, "\r\n");
        *text += line->bytes + strspn(*text + line->bytes, "\r\n");
        if (split_line(line))
            return true;
    }
    return false;
}

/* Reading */

/* Reads so many hexadecimal digits as a number. */
static uint32_t hex_at(const char *text, int digits)
{
    char copy[CRC_DIGITS + 1];

    snprintf(copy, sizeof copy, "%.*s", digits, text);
    return (uint32_t)strtoul(copy, NULL, 16);
}

static struct file_checksums checksums_in(const char *crcs, uint64_t segment_bytes, uint64_t file_bytes)
{
    struct file_checksums checksums = {file_bytes, segment_bytes, (uint32_t)(strlen(crcs) / CRC_DIGITS), {0}};

    if (segment_bytes == 0 || segment_bytes > DISK_BYTES_MAX || checksums.count > FILE_SEGMENTS_MAX ||
        checksums.count != (file_bytes + segment_bytes - 1) / segment_bytes)
        return (struct file_checksums){0};
    for (size_t i = 0; i < checksums.count; i++)
        checksums.crcs[i] = hex_at(crcs + i * CRC_DIGITS, CRC_DIGITS);
    return checksums;
}

static void apply_point(const struct line *line, struct folder_entry *entry)
{
    const char *digest = line->fields[POINT_DIGEST];
    const char *colon = strchr(line->fields[POINT_PARENT], ':');

    entry->contents = (struct entry_contents){
        .is_known = number_in(line, POINT_PASSES) != 0,
        .identity.created_ns = number_in(line, POINT_CREATED_NS),
        .size_bytes = number_in(line, POINT_SIZE_BYTES),
        .parent_sequence = number_in(line, POINT_PARENT),
        .parent_created_ns = colon != NULL ? strtoull(colon + 1, NULL, 10) : 0,
        .passes = (uint32_t)min_u64(number_in(line, POINT_PASSES), PASSES_MAX),
        .stored_bytes = number_in(line, POINT_STORED_BYTES),
    };
    /* A parent is older than its child, so no chain leads in a circle. */
    if (entry->contents.parent_sequence >= entry->sequence)
        entry->contents = (struct entry_contents){0};
    for (size_t i = 0; strlen(digest) == 2 * (size_t)DIGEST_BYTES && i < DIGEST_BYTES; i++)
        entry->contents.identity.digest[i] = (uint8_t)hex_at(digest + 2 * i, 2);
    entry->data_bytes = number_in(line, POINT_DATA_BYTES);
    entry->checksums =
        checksums_in(line->fields[POINT_CRCS], number_in(line, POINT_SEGMENT_BYTES), line->file_bytes);
}

static void apply_source_state(const struct line *line, struct folder_entry *entry)
{
    const char *state = line->fields[VERDICT_SOURCE_STATE];

    if (entry->access == ENTRY_READ)
        return;
    entry->has_losses = strcmp(state, health_state_name(STATE_PARTIAL)) == 0;
    entry->is_inconsistent = strcmp(state, health_state_name(STATE_INCONSISTENT)) == 0;
}

static void apply_verdict(const struct line *line, struct folder_entry *entry)
{
    apply_source_state(line, entry);
    if (entry->checksums.count == 0)
        entry->checksums = checksums_in(line->fields[VERDICT_CRC], line->file_bytes, line->file_bytes);
    for (size_t verdict = 0; verdict < COUNT_OF(verdict_names); verdict++) {
        if (strcmp(line->fields[VERDICT_WORD], verdict_names[verdict]) == 0)
            entry->verdict = (enum verdict_on_data)verdict;
    }
    entry->damage_position = number_in(line, VERDICT_DAMAGE_POSITION);
    entry->read_at = number_in(line, VERDICT_READ_AT);
}

/* Another size means another file, unless the image is locked. Then only the line shows that it was cut
 * short. This is not written back. The line thus keeps the right size, and a good copy ends the damage. */
static void apply_other_size(const struct line *line, struct folder_entry *entry)
{
    if (entry->access != ENTRY_LOCKED || strcmp(line->fields[VERDICT_WORD], verdict_names[DATA_DAMAGED]) == 0)
        return;
    apply_source_state(line, entry);
    entry->verdict = DATA_DAMAGED;
    entry->damage_position = BYTES_UNKNOWN;
}

static void apply_lines(struct folder *folder, const char *text, enum line_kind kind, bool of_same_size,
                        void (*apply)(const struct line *line, struct folder_entry *entry))
{
    for (struct line line; next_line(&text, &line);) {
        struct folder_entry *entry = line.kind == kind ? folder_entry_named(folder, line.name) : NULL;

        if (entry != NULL && (line.file_bytes == entry->file.bytes) == of_same_size)
            apply(&line, entry);
    }
}

static void take_former_sources(struct folder *folder, const char *text)
{
    struct source_tag tag;

    for (struct line line; next_line(&text, &line);) {
        if (line.kind == LINE_FORMER_SOURCE && source_tag_parse(line.name, &tag))
            folder_add_former_source(folder, tag);
    }
}

static bool has_damage_attribute(const struct folder *folder, const char *path)
{
    struct timespec then;
    struct stat status;

    return !folder->is_remote && getxattr(path, DAMAGE_ATTRIBUTE, &then, sizeof then) == sizeof then &&
           stat(path, &status) == 0 && then.tv_sec == status.st_mtim.tv_sec &&
           then.tv_nsec == status.st_mtim.tv_nsec;
}

/* *text stays NULL if there is none. A remote folder that has lost its file gets this host's copy. */
static bool load_text(const struct folder *folder, char **text, struct error *error)
{
    const struct stored_file file = listing_find(&folder->listing, HEALTH_FILE);
    char path[PATH_MAX];

    if (file.exists && file.bytes > 0 && name_within(folder->path, HEALTH_FILE, path)) {
        *text = store_load_text(folder->task, path, error);
        return *text != NULL || (!folder->is_remote && error->cause == CAUSE_SYSTEM);
    }
    if (folder->is_remote && state_path(folder, CACHED_COPY, false, path, error))
        *text = store_load_text(folder->task, path, error);
    return true;
}

bool health_read_folder(struct folder *folder, bool thorough, struct error *error)
{
    CLEANUP(freep) char *text = NULL;

    if (!load_text(folder, &text, error) || !folder_find_images(folder, thorough, error))
        return false;
    apply_lines(folder, text, LINE_POINT, true, apply_point);
    if (!folder_open_images(folder, thorough, error))
        return false;
    apply_lines(folder, text, LINE_VERDICT, false, apply_other_size);
    apply_lines(folder, text, LINE_VERDICT, true, apply_verdict);
    take_former_sources(folder, text);

    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];

        if (entry->verdict != DATA_DAMAGED && has_damage_attribute(folder, entry->path))
            health_note_damage(entry, BYTES_UNKNOWN);
    }
    return true;
}

/* Writing */

/* Only pruning needs to know that an image is intact, so a folder without backups gets a file only for
 * damage. */
static bool is_worth_a_line(const struct folder_entry *entry)
{
    return (entry->sequence != 0 || entry->verdict == DATA_DAMAGED) && strpbrk(entry->name, "\r\n") == NULL;
}

static void print_verdict(FILE *file, const struct folder_entry *entry)
{
    const struct file_checksums *checksums = &entry->checksums;
    enum image_state source = entry->is_inconsistent ? STATE_INCONSISTENT : STATE_OK;
    struct text crc = {NONE};

    if (entry->has_losses)
        source = STATE_PARTIAL;
    if (checksums->count > 0)
        crc = text_printf("%08" PRIx32, file_checksum_before(checksums, checksums->count));
    fprintf(file, "%s %s %" PRIu64 " %" PRIu64 " %" PRIu64 " %s %s\n", verdict_names[entry->verdict],
            health_state_name(source), entry->file.bytes, entry->damage_position, entry->read_at, crc.s,
            entry->name);
}

/* The digest of an encrypted image would let anybody confirm a guess at its contents. */
static void print_point(FILE *file, const struct folder_entry *entry)
{
    const struct entry_contents *contents = &entry->contents;
    const struct file_checksums *checksums = &entry->checksums;

    fprintf(file,
            POINT_WORD " %" PRIu64 " %" PRIu64 " %" PRIu64 ":%" PRIu64 " %" PRIu32 " %" PRIu64 " %" PRIu64
                       " %" PRIu64 " %s %" PRIu64 " ",
            entry->file.bytes, contents->identity.created_ns, contents->parent_sequence,
            contents->parent_created_ns, contents->passes, contents->size_bytes, contents->stored_bytes,
            entry->data_bytes,
            entry->is_encrypted ? NONE : text_hex(contents->identity.digest, DIGEST_BYTES).s,
            checksums->segment_bytes);
    for (size_t i = 0; i < checksums->count; i++)
        fprintf(file, "%08" PRIx32, checksums->crcs[i]);
    fprintf(file, "%s %s\n", checksums->count == 0 ? NONE : "", entry->name);
}

static void print_entry(FILE *file, const struct folder_entry *entry)
{
    print_verdict(file, entry);
    if (entry->sequence != 0)
        print_point(file, entry);
}

/* What this job knows of a file that another job has since replaced or removed is out of date. */
static bool has_current_news(const struct folder *folder, const struct folder_entry *entry)
{
    return entry != NULL && entry->has_news &&
           is_same_file(folder_listed_file(folder, entry->name), entry->file);
}

static void print_lines(FILE *file, const struct folder *folder, const char *earlier)
{
    for (size_t i = 0; i < folder->former_source_count; i++)
        fprintf(file, FORMER_WORD " %s%s\n", folder->former_sources[i].halves[0],
                folder->former_sources[i].halves[1]);
    for (struct line line; next_line(&earlier, &line);) {
        if (line.kind != LINE_FORMER_SOURCE && folder_listed_file(folder, line.name).exists &&
            !has_current_news(folder, folder_entry_named(folder, line.name)))
            fprintf(file, "%.*s\n", (int)line.bytes, line.start);
    }
    for (size_t i = 0; i < folder->count; i++) {
        if (has_current_news(folder, &folder->entries[i]) && is_worth_a_line(&folder->entries[i]))
            print_entry(file, &folder->entries[i]);
    }
}

/* The file is read again, since a verify may have written it while a backup ran, or the reverse. */
static char *compose(struct folder *folder, const struct folder_entry *announced, struct error *error)
{
    CLEANUP(freep) char *earlier = NULL;
    CLEANUP(freep) char *text = NULL;
    size_t bytes = 0;

    if (!folder_list(folder, error) || !load_text(folder, &earlier, error))
        return NULL;
    take_former_sources(folder, earlier);

    FILE *file = open_memstream(&text, &bytes);

    if (file != NULL) {
        print_lines(file, folder, earlier);
        if (announced != NULL)
            print_entry(file, announced);

        const bool is_printed = ferror(file) == 0;

        if (fclose(file) == 0 && is_printed)
            return TAKE(text);
    }
    error_set(error, NSCLONE_FAILED, "out of memory");
    return NULL;
}

static void keep_copy(const struct folder *folder, const char *text)
{
    char path[PATH_MAX];
    struct error error;

    if (!state_path(folder, CACHED_COPY, true, path, &error) ||
        !store_save_text(folder->task, path, text, false, &error))
        task_note(folder->task, NSCLONE_NOTE_DETAIL, "%s", error.message);
}

/* The file is synced only for those who lack the key, since all others can read the images again. */
static bool write_file(struct folder *folder, const struct folder_entry *announced, struct error *error)
{
    const struct folder_entry *newest = folder_newest_backup(folder);
    CLEANUP(freep) char *text = compose(folder, announced, error);
    char path[PATH_MAX];

    if (text == NULL)
        return false;
    if (folder->is_remote)
        keep_copy(folder, text);
    name_within(folder->path, HEALTH_FILE, path);
    if (!store_save_text(folder->task, path, text, newest != NULL && newest->is_encrypted, error))
        return false;
    folder->has_news = false;
    for (size_t i = 0; i < folder->count; i++)
        folder->entries[i].has_news = false;
    return true;
}

bool health_announce(struct folder *folder, const struct folder_entry *replacement, struct error *error)
{
    return write_file(folder, replacement, error);
}

/* What a job has found is worth keeping even if it has failed or was cancelled. */
static bool write_file_in_any_case(struct folder *folder, struct error *error)
{
    struct task *task = folder->task;
    struct task cleanup;

    if (!task->stopping)
        return write_file(folder, NULL, error);
    task_begin_cleanup(&cleanup, task);
    folder->task = &cleanup;

    const bool ok = write_file(folder, NULL, error);

    folder->task = task;
    task_end(&cleanup);
    return ok;
}

void health_save(struct folder *folder)
{
    const bool has_file = listing_find(&folder->listing, HEALTH_FILE).exists;
    bool has_changes = folder->has_news;
    bool has_new_damage = false;
    struct error error;

    if (folder->settings.is_dry_run)
        return;
    for (size_t i = 0; i < folder->count; i++) {
        struct folder_entry *entry = &folder->entries[i];
        const uint64_t latest = folder->entries[folder->count - 1].sequence;

        if (entry->is_fresh && entry->read_at != latest) {
            entry->read_at = latest;
            entry->has_news = true;
        }
        if (entry->is_fresh && has_damage_attribute(folder, entry->path))
            removexattr(entry->path, DAMAGE_ATTRIBUTE);
        has_changes = has_changes || (entry->has_news && (has_file || is_worth_a_line(entry)));
        has_new_damage = has_new_damage || (entry->has_news && entry->verdict == DATA_DAMAGED);
    }
    if (!has_changes || write_file_in_any_case(folder, &error))
        return;
    if (has_new_damage)
        task_alert(folder->task, "cannot note the damage, so list and backup will not know of it: %s",
                   error.message);
    else
        task_note(folder->task, folder->is_remote ? NSCLONE_NOTE_WARNING : NSCLONE_NOTE_DETAIL, "%s",
                  error.message);
}
