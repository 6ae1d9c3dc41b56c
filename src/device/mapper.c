#include "device/mapper.h"

#include "base/cleanup.h"
#include "base/units.h"

#include <fcntl.h>
#include <linux/dm-ioctl.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>

#define REPLY_BYTES_MIN (16 * KIB)
#define REPLY_BYTES_MAX (256 * KIB) /* holds thousands of linear targets */

struct reply {
    struct dm_ioctl *header;
    size_t bytes;
};

struct short_request {
    struct dm_ioctl header;
    char data[2 * KIB];
};

/* A table may hold a key. */
static void reply_close(struct reply *reply)
{
    if (reply->header != NULL)
        explicit_bzero(reply->header, reply->bytes);
    free(TAKE(reply->header));
}

int mapper_open(void)
{
    return open("/dev/" DM_DIR "/" DM_CONTROL_NODE, O_RDONLY | O_CLOEXEC);
}

static struct dm_ioctl request_for(dev_t device, uint32_t flags, size_t bytes)
{
    return (struct dm_ioctl){.version = {DM_VERSION_MAJOR},
                             .data_size = (uint32_t)bytes,
                             .data_start = sizeof(struct dm_ioctl),
                             .dev = device,
                             .flags = flags};
}

/* The kernel copies and wipes the whole buffer, so a small one is tried first. */
static bool ask(dev_t device, uint32_t flags, struct reply *reply)
{
    CLEANUP(closep) const int control = mapper_open();

    for (size_t bytes = REPLY_BYTES_MIN; control >= 0 && bytes <= REPLY_BYTES_MAX; bytes *= 4) {
        reply_close(reply);
        *reply = (struct reply){calloc(1, bytes), bytes};

        struct dm_ioctl *request = reply->header;

        if (request == NULL)
            return false;
        *request = request_for(device, flags | DM_SECURE_DATA_FLAG, bytes);
        if (ioctl(control, DM_TABLE_STATUS, request) != 0)
            return false;
        if ((request->flags & DM_BUFFER_FULL_FLAG) == 0)
            return request->target_count > 0;
    }
    return false;
}

static void decode(const struct dm_ioctl *reply, struct mapper_answer *answer)
{
    const char *targets = (const char *)reply + reply->data_start;
    const struct dm_target_spec *target = (const void *)targets;

    answer->target_count = reply->target_count;
    answer->is_suspended = (reply->flags & DM_SUSPEND_FLAG) != 0;
    snprintf(answer->type, sizeof answer->type, "%.15s", target->target_type);
    snprintf(answer->words, sizeof answer->words, "%s", (const char *)(target + 1));
    for (uint32_t i = 1; i < reply->target_count; i++) {
        target = (const void *)(targets + target->next);
        if (strcmp(target->target_type, answer->type) != 0)
            answer->type[0] = '\0';
    }
}

bool mapper_ask(dev_t device, enum mapper_question question, struct mapper_answer *answer)
{
    static const uint32_t flags[] = {
        [MAPPER_STATUS] = DM_NOFLUSH_FLAG,
        [MAPPER_COMMITTED_STATUS] = 0,
        [MAPPER_TABLE] = DM_STATUS_TABLE_FLAG,
    };
    CLEANUP(reply_close) struct reply reply = {0};

    if (!ask(device, flags[question], &reply))
        return false;
    decode(reply.header, answer);
    return true;
}

bool mapper_short_status(int control, dev_t device, struct mapper_answer *answer)
{
    struct short_request request = {.header = request_for(device, DM_NOFLUSH_FLAG, sizeof request)};

    if (ioctl(control, DM_TABLE_STATUS, &request) != 0 || (request.header.flags & DM_BUFFER_FULL_FLAG) != 0 ||
        request.header.target_count != 1)
        return false;
    decode(&request.header, answer);
    return true;
}

int mapper_send(int control, dev_t device, const char *message)
{
    struct short_request request = {.header = request_for(device, 0, sizeof request)};
    const size_t text_start = offsetof(struct dm_target_msg, message);

    snprintf(request.data + text_start, sizeof request.data - text_start, "%s", message);
    return ioctl(control, DM_TARGET_MSG, &request) == 0 ? 0 : errno;
}

bool mapper_visit_table(dev_t device, bool (*visit)(void *context, const struct mapper_target *target),
                        void *context)
{
    CLEANUP(reply_close) struct reply reply = {0};

    if (!ask(device, DM_STATUS_TABLE_FLAG, &reply))
        return false;

    const char *targets = (const char *)reply.header + reply.header->data_start;
    const struct dm_target_spec *spec = (const void *)targets;

    for (uint32_t i = 0; i < reply.header->target_count; i++) {
        const struct mapper_target target = {spec->sector_start * SECTOR_BYTES, spec->length * SECTOR_BYTES,
                                             spec->target_type, (const char *)(spec + 1)};

        if (!visit(context, &target))
            return false;
        spec = (const void *)(targets + spec->next);
    }
    return true;
}

const char *mapper_skip_words(const char *words, uint32_t count)
{
    for (uint32_t skipped = 0; skipped < count; skipped++) {
        words += strcspn(words, " ");
        words += strspn(words, " ");
    }
    return words;
}

const char *mapper_word(const struct mapper_answer *answer, uint32_t index)
{
    return mapper_skip_words(answer->words, index);
}

uint64_t mapper_number(const struct mapper_answer *answer, uint32_t index)
{
    return strtoull(mapper_word(answer, index), NULL, 10);
}
