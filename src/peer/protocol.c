#include "peer/protocol.h"

#include "base/bytes.h"
#include "base/sysfs.h"

#include <stdio.h>

enum {
    REQUEST_FIXED_BYTES = 76 + BOOT_ID_BYTES,
    FACT_FIXED_BYTES = 12
};

/* Appends a text with its terminating zero, and cuts off what does not fit. */
static void put_text(struct message *message, uint8_t **cursor, const char *text)
{
    const size_t room = (size_t)(message->content + MESSAGE_BYTES_MAX - *cursor);

    put_bytes(cursor, text, strnlen(text, min_u64(room - 1, PATH_MAX)));
    put_bytes(cursor, "", 1);
    message->bytes = (size_t)(*cursor - message->content);
}

/* A request carries these as bits of enum nsclone_flag. */
#define REQUEST_FLAGS                                                                               \
    (NSCLONE_FORCE | NSCLONE_VERIFY | NSCLONE_DRY_RUN | NSCLONE_ALLOW_BLOCK_SIZE | NSCLONE_CREATE | \
     NSCLONE_LBA_FORMAT | NSCLONE_DELTA | NSCLONE_FIT)

static uint64_t flag_if(bool is_set, enum nsclone_flag flag)
{
    return is_set ? flag : 0;
}

void request_encode(const struct migration_request *request, struct message *message)
{
    const struct target_settings *settings = &request->settings;
    uint8_t *cursor = message->content;

    message->type = MESSAGE_REQUEST;
    put_u64(&cursor, flag_if(settings->consent == CONSENT_GIVEN, NSCLONE_FORCE) |
                         flag_if(settings->verify, NSCLONE_VERIFY) |
                         flag_if(settings->dry_run, NSCLONE_DRY_RUN) |
                         flag_if(settings->allow_block_size, NSCLONE_ALLOW_BLOCK_SIZE) |
                         flag_if(settings->create, NSCLONE_CREATE) |
                         flag_if(settings->new_namespace.has_lba_format, NSCLONE_LBA_FORMAT) |
                         flag_if(settings->delta, NSCLONE_DELTA) | flag_if(settings->fit, NSCLONE_FIT));
    put_u64(&cursor, settings->new_namespace.size_bytes);
    put_u64(&cursor, settings->new_namespace.capacity_bytes);
    put_u64(&cursor, request->rate_bytes);
    put_u32(&cursor, settings->new_namespace.lba_format);
    put_u32(&cursor, settings->holes);
    put_u32(&cursor, settings->io);
    put_u32(&cursor, request->timeout_ms);
    put_u32(&cursor, request->source.st_mode);
    put_u64(&cursor, request->source.st_dev);
    put_u64(&cursor, request->source.st_ino);
    put_u64(&cursor, request->source.st_rdev);
    put_bytes(&cursor, request->boot_id, BOOT_ID_BYTES);
    put_text(message, &cursor, request->target);
    put_text(message, &cursor, request->container);
}

bool request_decode(const struct message *message, struct migration_request *request)
{
    const uint8_t *cursor = message->content;
    struct target_settings *settings = &request->settings;

    if (message->type != MESSAGE_REQUEST || message->bytes <= REQUEST_FIXED_BYTES)
        return false;

    const uint64_t flags = take_u64(&cursor);

    *settings = (struct target_settings){
        .consent = consent_from((flags & NSCLONE_FORCE) != 0, (flags & NSCLONE_DRY_RUN) != 0),
        .dry_run = (flags & NSCLONE_DRY_RUN) != 0,
        .verify = (flags & NSCLONE_VERIFY) != 0,
        .delta = (flags & NSCLONE_DELTA) != 0,
        .fit = (flags & NSCLONE_FIT) != 0,
        .allow_block_size = (flags & NSCLONE_ALLOW_BLOCK_SIZE) != 0,
        .create = (flags & NSCLONE_CREATE) != 0,
        .new_namespace.has_lba_format = (flags & NSCLONE_LBA_FORMAT) != 0,
        .new_namespace.host = "the receiving host",
    };
    settings->new_namespace.size_bytes = take_u64(&cursor);
    settings->new_namespace.capacity_bytes = take_u64(&cursor);
    request->rate_bytes = take_u64(&cursor);
    settings->new_namespace.lba_format = take_u32(&cursor);
    settings->holes = take_u32(&cursor);
    settings->io = take_u32(&cursor);
    request->timeout_ms = take_u32(&cursor);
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
    return length > 0 && length < (int)sizeof request->target && request->timeout_ms > 0 &&
           (flags & ~(uint64_t)REQUEST_FLAGS) == 0 && settings->holes <= NSCLONE_HOLES_KEEP &&
           settings->io <= NSCLONE_IO_SYNC;
}

bool text_message_decode(const struct message *message, uint32_t *number, const char **text)
{
    if (message->bytes < sizeof *number)
        return false;
    *number = load_u32(message->content);
    *text = (const char *)message->content + sizeof *number;
    return true;
}

bool send_text_message(struct channel *channel, enum message_type type, uint32_t number, const char *text,
                       struct error *error)
{
    struct message message;
    uint8_t *cursor = message.content;

    put_u32(&cursor, number);
    put_text(&message, &cursor, text);
    return channel_send(channel, type, message.content, message.bytes, error);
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

void own_boot_id(char boot_id[BOOT_ID_BYTES])
{
    memset(boot_id, 0, BOOT_ID_BYTES);
    sysfs_text("/proc/sys/kernel/random", "boot_id", boot_id, BOOT_ID_BYTES);
}
