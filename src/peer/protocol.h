/* The contents of the messages of a migration, as docs/migration.md specifies them. A decode function returns
 * false for a message that is malformed. */
#pragma once

#include "peer/channel.h"
#include "target/state.h"

#include <limits.h>
#include <sys/stat.h>

enum {
    BOOT_ID_BYTES = 40,
    NOTE_ALERT = 3 /* in a note, beside the values of enum nsclone_note */
};

struct migration_request {
    char target[PATH_MAX];
    struct target_settings settings; /* all but `drop_metadata`, which is done by the sender */
    uint64_t rate_bytes;
    uint32_t timeout_ms;
    char boot_id[BOOT_ID_BYTES]; /* of the sender's kernel; `source` identifies a file only in that kernel */
    struct stat source;
    char container[16]; /* the name of the container that the source looks like, or empty */
};

void request_encode(const struct migration_request *request, struct message *message);
bool request_decode(const struct message *message, struct migration_request *request);

/* A number and a text: a note, a question, an answer or a result. The text lives as long as the message. */
bool send_text_message(struct channel *channel, enum message_type type, uint32_t number, const char *text,
                       struct error *error) MUST_CHECK;
bool text_message_decode(const struct message *message, uint32_t *number, const char **text);

void fact_encode(const struct nsclone_fact *fact, struct message *message);
bool fact_decode(const struct message *message, struct nsclone_fact *fact);

/* Empty if the kernel does not tell. */
void own_boot_id(char boot_id[BOOT_ID_BYTES]);
