/* Takes over a caller's struct nsclone_options, and checks it. */
#pragma once

#include "base/error.h"

enum library_verb {
    VERB_PROBE,
    VERB_MAP,
    VERB_SNAPSHOT,
    VERB_RESTORE,
    VERB_VERIFY,
    VERB_INFO,
    VERB_FLATTEN,
    VERB_BACKUP,
    VERB_LIST,
    VERB_PRUNE,
    VERB_TRACK,
    VERB_MIGRATE,
    VERB_RECEIVE,
    VERB_READER,
};

/* Where an operand may lie. */
enum operand_kind {
    OPERAND_LOCAL,
    OPERAND_STORED, /* an image or a folder, which may be rclone's */
    OPERAND_HOSTED, /* a disk, which may be on a host that ssh reaches */
};

struct verb_description {
    const char *name; /* in messages */
    uint32_t required_operands;
    enum operand_kind kinds[2];
};

extern const struct verb_description library_verbs[];

/* Copies the caller's struct, which may be NULL, or shorter or longer than ours. Fails if the options make no
 * sense, or if the verb does not take one of them. */
bool options_adopt(struct nsclone_options *ours, const struct nsclone_options *theirs, enum library_verb verb,
                   struct error *error) MUST_CHECK;

bool options_have(const struct nsclone_options *options, enum nsclone_flag flag);
