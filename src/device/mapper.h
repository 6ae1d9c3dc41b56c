/* Asks device-mapper for a device's table or status, and sends it messages. All of that needs CAP_SYS_ADMIN.
 * libdevmapper would bring process-wide state and logging into the library, and make nodes in /dev. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum mapper_question {
    MAPPER_STATUS,
    MAPPER_COMMITTED_STATUS, /* a pool first commits its metadata, so that freed chunks are counted */
    MAPPER_TABLE,            /* not for a crypt device, whose table holds its key */
};

struct mapper_answer {
    uint32_t target_count;
    bool is_suspended;
    char type[16];   /* of all the targets; empty if they differ */
    char words[512]; /* the first target's line, as dmsetup prints it after the type */
};

/* False if device-mapper cannot be asked, or the device has no targets or too many. */
bool mapper_ask(dev_t device, enum mapper_question question, struct mapper_answer *answer);

/* Opens the `control` of the next two, which allocate no memory, so that a watchdog may call them. -1 on
 * failure. */
int mapper_open(void);
/* As MAPPER_STATUS, for a device with one target. */
bool mapper_short_status(int control, dev_t device, struct mapper_answer *answer);
/* Sends a message to the device's first target. Returns 0 or an errno. */
int mapper_send(int control, dev_t device, const char *message);

/* One line of a table. */
struct mapper_target {
    uint64_t start_bytes;
    uint64_t bytes;
    const char *type;
    const char *words; /* may hold a key, and is wiped after the visit */
};

/* Calls `visit` for each target until it returns false. False in that case, and as for mapper_ask. */
bool mapper_visit_table(dev_t device, bool (*visit)(void *context, const struct mapper_target *target),
                        void *context);

/* What follows the first `count` words. Empty if there are too few. */
const char *mapper_skip_words(const char *words, uint32_t count);

/* The answer from the word with this index (from 0) to its end. Empty if there are too few words. */
const char *mapper_word(const struct mapper_answer *answer, uint32_t index);
/* The number at the start of the word with this index, or 0. */
uint64_t mapper_number(const struct mapper_answer *answer, uint32_t index);
