#include "peer/protocol.h"

#include "base/bytes.h"
#include "base/sysfs.h"

#include <stdio.h>

enum {
    REQUEST_FIXED_BYTES = 76 + BOOT_ID_BYTES,
    FACT_FIXED_BYTES = 12
};

/* With its zero; a text that does not fit is cut. */
static void put_text(struct message *message, uint8_t **cursor, const char *text)
{
    const size_t room = (size_t)(message->content + MESSAGE_BYTES_MAX - *cursor);

    put_bytes(cursor, text, strnlen(text, min_u64(room - 1, PATH_MAX)));
    put_bytes(cursor, "", 1);
    message->bytes = (size_t)(*cursor - message->content);
}

void request_encode(const struct migration_request *request, const struct nsclone_options *options,
                    struct message *message)
{
    uint8_t *cursor = message->content;

    message->type = MESSAGE_REQUEST;
    put_u64(&cursor, options->flags & REQUEST_FLAGS);
    put_u64(&cursor, options->size_bytes);
    put_u64(&cursor, options->capacity_bytes);
    put_u64(&cursor, options->rate_bytes);
    put_u32(&cursor, options->lba_format);
    put_u32(&cursor, options->holes);
    put_u32(&cursor, options->io);
    put_u32(&cursor, options->timeout_ms);
    put_u32(&cursor, request->source.st_mode);
    put_u64(&cursor, request->source.st_dev);
    put_u64(&cursor, request->source.st_ino);
    put_u64(&cursor, request->source.st_rdev);
    put_bytes(&cursor, request->boot_id, BOOT_ID_BYTES);
    put_text(message, &cursor, request->target);
    put_text(message, &cursor, request->container);
}

bool request_decode(const struct message *message, struct migration_request *request,
                    struct nsclone_options *options)
{
    const uint8_t *cursor = message->content;

    if (message->type != MESSAGE_REQUEST || message->bytes <= REQUEST_FIXED_BYTES ||
        (load_u64(cursor) & ~(uint64_t)REQUEST_FLAGS) != 0)
        return false;
    options->flags = take_u64(&cursor);
    options->size_bytes = take_u64(&cursor);
    options->capacity_bytes = take_u64(&cursor);
    options->rate_bytes = take_u64(&cursor);
    options->lba_format = take_u32(&cursor);
    options->holes = take_u32(&cursor);
    options->io = take_u32(&cursor);
    options->timeout_ms = take_u32(&cursor);
    request->source.st_mode = take_u32(&cursor);
    request->source.st_dev = take_u64(&cursor);
    request->source.st_ino = take_u64(&cursor);
    request->source.st_rdev = take_u64(&cursor);
    take_bytes(&cursor, request->boot_id, BOOT_ID_BYTES);
    request->boot_id[BOOT_ID_BYTES - 1] = '\0';

    const int length = snprintf(request->target, sizeof request->target, "%s", cursor);

    const size_t target_end = REQUEST_FIXED_BYTES + strlen((const char *)cursor) + 1;

    /* A sender before 1.2 ends with the target. */
    snprintf(request->container, sizeof request->container, "%.15s",
             target_end < message->bytes ? (const char *)message->content + target_end : "");
    return length > 0 && length < (int)sizeof request->target && options->timeout_ms > 0;
}

void saying_encode(enum message_type type, uint32_t number, const char *text, struct message *message)
{
    uint8_t *cursor = message->content;

    message->type = type;
    put_u32(&cursor, number);
    put_text(message, &cursor, text);
}

bool saying_decode(const struct message *message, uint32_t *number, const char **text)
{
    if (message->bytes < sizeof *number)
        return false;
    *number = load_u32(message->content);
    *text = (const char *)message->content + sizeof *number;
    return true;
}

void fact_encode(const struct nsclone_fact *fact, struct message *message)
{
    uint8_t *cursor = message->content;

    message->type = MESSAGE_FACT;
    put_u32(&cursor, fact->type);
    put_u64(&cursor, fact->number);
    put_text(message, &cursor, fact->key);
    put_text(message, &cursor, fact->text != NULL ? fact->text : "");
}

bool fact_decode(const struct message *message, struct nsclone_fact *fact)
{
    const uint8_t *cursor = message->content;

    if (message->bytes < FACT_FIXED_BYTES || load_u32(cursor) > NSCLONE_TEXT)
        return false;
    *fact = (struct nsclone_fact){.type = take_u32(&cursor)};
    fact->number = take_u64(&cursor);
    fact->key = (const char *)cursor;
    if (FACT_FIXED_BYTES + strlen(fact->key) >= message->bytes)
        return false;
    fact->text = strchr(fact->key, '\0') + 1;
    return true;
}

void mark_encode(const struct mark *mark, uint8_t bytes[MARK_BYTES])
{
    put_u64(&bytes, mark->range.start);
    put_u64(&bytes, mark->range.end);
    memcpy(bytes, mark->digest, DIGEST_BYTES);
    if (mark_has_unreadable(mark))
        memset(bytes, 0xff, DIGEST_BYTES);
}

bool mark_decode(const uint8_t bytes[MARK_BYTES], uint64_t earliest, struct mark *mark)
{
    *mark = (struct mark){.range = {load_u64(bytes), load_u64(bytes + sizeof(uint64_t))}};
    memcpy(mark->digest, bytes + sizeof mark->range, DIGEST_BYTES);
    return earliest <= mark->range.start && mark->range.start < mark->range.end &&
           mark->range.end <= DISK_BYTES_MAX;
}

void own_boot_id(char boot_id[BOOT_ID_BYTES])
{
    memset(boot_id, 0, BOOT_ID_BYTES);
    sysfs_text("/proc/sys/kernel/random", "boot_id", boot_id, BOOT_ID_BYTES);
}
