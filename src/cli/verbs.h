/* The verbs of the command. To add one, write its `run`, its `show` and its struct verb in verbs.c, list it
 * in command_verbs, and describe it in man/nsclone.1. Parsing, --help, --json and shell completion follow. */
#pragma once

#include "cli/invocation.h"

struct verb {
    const char *name;
    const char *operands[OPERANDS_MAX]; /* as --help names them */
    bool has_optional_operand;          /* its only one; otherwise all are required */
    const char *purpose;
    const char *example;
    uint64_t options;       /* the set that it accepts, besides those that every verb does */
    const char *force_help; /* if --force means something else than for the other verbs */
    /* Calls the library. */
    enum nsclone_status (*run)(const struct invocation *invocation, struct nsclone_report **report);
    /* Prints the result of a job that finished, even with lost blocks. Not called with --json. */
    void (*show)(const struct invocation *invocation, const struct nsclone_report *report);
    bool writes_image;               /* to its second operand, which may be stdout */
    bool talks_on_stdout;            /* to a peer, so that --json must go to stderr */
    bool lists_extents;              /* always, not only with --extents */
    const char *json_array;          /* if set, --json prints only this array of a successful report */
    bool lists_only_without_operand; /* with an operand, `json_array` does not apply */
};

extern const struct verb verb_probe, verb_map, verb_snapshot, verb_restore, verb_verify, verb_info,
    verb_migrate, verb_receive, verb_backup, verb_list, verb_prune, verb_track, verb_flatten;

/* In the order of --help. Ends with NULL. */
extern const struct verb *const command_verbs[];
