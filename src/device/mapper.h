/* Asks device-mapper about a device's table, which takes CAP_SYS_ADMIN. This is one read-only ioctl.
 * libdevmapper would bring process-wide state and logging into the library, and make nodes in /dev. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum mapper_question {
    MAPPER_STATUS,
    MAPPER_COMMITTED_STATUS, /* a pool counts freed chunks only once it has committed its metadata */
    MAPPER_TABLE,            /* not for a crypt device, whose table holds its key */
};

struct mapper_answer {
    uint32_t target_count;
    char type[16];   /* of all the targets; empty if they differ */
    char words[512]; /* what the first target says, as dmsetup prints it after the type */
};

bool mapper_ask(dev_t device, enum mapper_question question, struct mapper_answer *answer);

/* The word with this index, from 0, and all that follows it. Empty if there are fewer. */
const char *mapper_word(const struct mapper_answer *answer, uint32_t index);
/* The number with which that word starts, or 0. */
uint64_t mapper_number(const struct mapper_answer *answer, uint32_t index);
