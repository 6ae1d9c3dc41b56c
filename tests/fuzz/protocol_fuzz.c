/* What a sender could say to a receiver, which may write nowhere, and each message that the other could. */
#include "fuzz.h"

#include "peer/leaf_entry.h"
#include "peer/protocol.h"
#include "peer/shell.h"

#include <fcntl.h>
#include <string.h>

static void decode_message(const uint8_t *data, size_t bytes)
{
    static struct message message;
    struct location location;
    struct nsclone_fact fact;
    struct error error;
    struct leaf_digest leaf;
    const char *text = NULL;
    uint32_t number = 0;

    message.bytes = bytes < MESSAGE_BYTES_MAX ? bytes : MESSAGE_BYTES_MAX;
    memset(message.content, 'x', sizeof message.content);
    memcpy(message.content, data, message.bytes);
    message.content[message.bytes] = '\0';

    const char *end = (const char *)message.content + message.bytes;

    require(!fact_decode(&message, &fact) || strchr(fact.text, '\0') <= end);
    require(!text_message_decode(&message, &number, &text) || strchr(text, '\0') <= end);
    for (enum protocol_version version = PROTOCOL_WHOLE_LEAVES; version <= PROTOCOL_PAGES; version++) {
        const size_t entry_bytes = leaf_entry_bytes(version, data, bytes);

        require(entry_bytes <= LEAF_ENTRY_BYTES_MAX);
        require(entry_bytes > bytes || !leaf_entry_decode(version, data, LEAF_BYTES, &leaf) ||
                leaf.range.start < leaf.range.end);
    }
    require(!location_parse((const char *)message.content, &location, &error) ||
            (location.host[0] != '-' && strpbrk(location.host, " ;$`'\"\n") == NULL && location.path <= end));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes)
{
    const struct nsclone_options options = {
        .size = sizeof options, .threads = 1, .allow = (const char *[]){"/dev/null/target", NULL}};
    const int nowhere = open("/dev/null", O_WRONLY);
    struct nsclone_report *report = NULL;
    char path[32];

    decode_message(data, bytes);
    require(dup2(as_file(data, bytes, path), STDIN_FILENO) >= 0 && dup2(nowhere, STDOUT_FILENO) >= 0);
    require(nsclone_receive(&options, &report) != NSCLONE_OK);
    nsclone_report_free(report);
    close(nowhere);
    return 0;
}
