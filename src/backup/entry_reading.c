#include "backup/entry_reading.h"

#include "age/envelope.h"
#include "backup/backup_name.h"
#include "image/decoder.h"
#include "image/detect_format.h"
#include "store/store.h"

#include <string.h>

enum {
    SNIFFED_BYTES = 32
};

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
        .parent_sequence = backup_name_sequence(header->parent.name),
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
static bool is_fault_of_system(const struct folder_entry *entry, const struct error *error)
{
    if (name_is_remote(entry->path))
        return error->status == NSCLONE_FAILED;

    const bool is_gone = error->errnum == ENOENT || error->errnum == ESTALE || error->cause == CAUSE_REPLACED;

    if (is_gone || is_closed_to_user(error) || may_mean_damage(error))
        return false;
    return error->cause == CAUSE_SYSTEM || error->status == NSCLONE_FAILED;
}

bool entry_read(struct task *task, const struct keys *keys, struct folder_entry *entry, bool *is_image,
                struct error *error)
{
    const struct input_settings settings = {.keys = keys};
    CLEANUP(input_closep) struct input *input = input_open(task, entry->path, settings, error);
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
    if (decoder == NULL && is_fault_of_system(entry, error))
        return false;

    const bool is_refused = decoder == NULL && error->status == NSCLONE_REFUSED;

    entry->is_encrypted |= is_refused && error->cause == CAUSE_NO_KEY;

    const bool lacks_key = is_refused && entry->is_encrypted && error->cause != CAUSE_SYSTEM;

    entry->access =
        lacks_key || (decoder == NULL && is_closed_to_user(error)) ? ENTRY_LOCKED : ENTRY_UNREADABLE;
    return task_tick(task, error);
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

bool entry_sniff(struct task *task, struct folder_entry *entry, bool *may_be_image, struct error *error)
{
    struct file_start start = {0};

    entry->seconds = entry->file.modified_ns / 1000000000;
    if (entry->file.bytes >= SNIFFED_BYTES &&
        !store_scan(task, entry->path, (struct range){0, SNIFFED_BYTES}, keep_start, &start, error)) {
        *may_be_image = error->errnum != EACCES && error->errnum != ENOENT;
        return !name_is_remote(entry->path) && error->cause == CAUSE_SYSTEM;
    }
    entry->is_encrypted = memcmp(start.bytes, AGE_MAGIC, strlen(AGE_MAGIC)) == 0;
    *may_be_image =
        start.count == SNIFFED_BYTES && (entry->is_encrypted || resembles_image(start.bytes, start.count));
    return true;
}
