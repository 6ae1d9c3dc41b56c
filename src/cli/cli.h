/* The command: a client of the public header, and the only code that prints or exits. */
#pragma once

#include <nsclone.h>

#include <stdio.h>

#define PRINTF_LIKE(index) __attribute__((format(printf, index, (index) + 1)))
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

enum option_id {
    OPTION_LEVEL,
    OPTION_PACKED,
    OPTION_PARENT,
    OPTION_DELTA,
    OPTION_RSH,
    OPTION_REMOTE_NSCLONE,
    OPTION_TIMEOUT,
    OPTION_ALLOW,
    OPTION_LIVE,
    OPTION_MAX_PAUSE,
    OPTION_FREEZE_LIMIT,
    OPTION_ON_PAUSE,
    OPTION_ON_RESUME,
    OPTION_FINAL,
    OPTION_FULL_EVERY,
    OPTION_KEEP_LAST,
    OPTION_KEEP_DAILY,
    OPTION_KEEP_WEEKLY,
    OPTION_KEEP_MONTHLY,
    OPTION_EXISTING,
    OPTION_METRICS,
    OPTION_RECIPIENT,
    OPTION_RECIPIENTS_FILE,
    OPTION_IDENTITY,
    OPTION_PASSPHRASE_FILE,
    OPTION_RESCUE,
    OPTION_SALVAGE,
    OPTION_CREATE,
    OPTION_SIZE,
    OPTION_CAPACITY,
    OPTION_LBA_FORMAT,
    OPTION_DROP_METADATA,
    OPTION_HOLES,
    OPTION_ALLOW_BLOCK_SIZE,
    OPTION_VERIFY,
    OPTION_DRY_RUN,
    OPTION_AGAINST,
    OPTION_EXTENTS,
    OPTION_MAPFILE,
    OPTION_UNREADABLE,
    OPTION_MAP,
    OPTION_IO,
    OPTION_THREADS,
    OPTION_RATE,
    OPTION_FORCE,
    OPTION_PROGRESS,
    OPTION_JSON,
    OPTION_QUIET,
    OPTION_VERBOSE,
    OPTION_HELP,
    OPTIONS
};

#define TAKES(name) (UINT64_C(1) << OPTION_##name)
#define TAKES_ENGINE (TAKES(IO) | TAKES(THREADS) | TAKES(RATE))
#define TAKES_TARGET                                                                            \
    (TAKES(CREATE) | TAKES(SIZE) | TAKES(CAPACITY) | TAKES(LBA_FORMAT) | TAKES(DROP_METADATA) | \
     TAKES(HOLES) | TAKES(ALLOW_BLOCK_SIZE) | TAKES(VERIFY) | TAKES(DRY_RUN) | TAKES(FORCE))
#define TAKES_LIVE (TAKES(LIVE) | TAKES(MAX_PAUSE) | TAKES(FREEZE_LIMIT) | TAKES(ON_PAUSE) | TAKES(ON_RESUME))
#define TAKES_KEYS (TAKES(IDENTITY) | TAKES(PASSPHRASE_FILE))
#define TAKES_NEW_IMAGE                                                                      \
    (TAKES(LEVEL) | TAKES(PACKED) | TAKES(RECIPIENT) | TAKES(RECIPIENTS_FILE) | TAKES_KEYS | \
     TAKES(DROP_METADATA) | TAKES(FORCE))
#define TAKES_SNAPSHOT                                                                            \
    (TAKES_NEW_IMAGE | TAKES_LIVE | TAKES(RESCUE) | TAKES(VERIFY) | TAKES(DRY_RUN) | TAKES(MAP) | \
     TAKES_ENGINE)
#define TAKES_ALWAYS (TAKES(PROGRESS) | TAKES(JSON) | TAKES(QUIET) | TAKES(VERBOSE) | TAKES(HELP))

enum {
    OPERANDS_MAX = 2,
    REPEATS_MAX = 256,
    MESSAGE_BYTES = 8192
};

/* What the user typed. */
struct invocation {
    const struct verb *verb;
    const char *operands[OPERANDS_MAX];
    const char *against;
    uint64_t given; /* options, as TAKES bits */
    struct nsclone_options options;
    const char *recipients[REPEATS_MAX + 1];
    const char *recipient_files[REPEATS_MAX + 1];
    const char *identity_files[REPEATS_MAX + 1];
    const char *allow[REPEATS_MAX + 1];
    char mistake[512]; /* the first one */
};

struct verb {
    const char *name;
    const char *operands[OPERANDS_MAX];
    const char *purpose;
    const char *example;
    uint64_t options;
    enum nsclone_status (*run)(const struct invocation *invocation, struct nsclone_report **report);
    /* Tells people of a job that succeeded. */
    void (*show)(const struct invocation *invocation, const struct nsclone_report *report);
};

extern const struct verb verb_probe, verb_map, verb_snapshot, verb_restore, verb_verify, verb_info,
    verb_migrate, verb_receive, verb_backup, verb_list, verb_flatten;
/* Ends with NULL. */
extern const struct verb *const verbs[];

/* options.c */

/* False if there is a `mistake`. `verb` stays NULL for the program's own --help. */
bool parse_arguments(int argc, char **argv, struct invocation *invocation);
void print_help(const struct verb *verb);

/* console.c: everything on stderr, and the library's callbacks. */

void console_begin(struct invocation *invocation);
void console_end(void);
/* The signal that asked us to stop, or 0. */
int console_signal(void);
void say_error(const char *format, ...) PRINTF_LIKE(1);
/* Not with --quiet. */
void say(const char *format, ...) PRINTF_LIKE(1);

/* json.c */

/* Makes warnings and errors go into the JSON value too. With `array`, the value of a success is that member
 * alone. */
void json_begin(FILE *stream, const char *array);
/* Whether the value will go there, so that nothing else may. */
bool json_owns(const FILE *stream);
void json_add_warning(const char *text);
void json_set_error(const char *text);
/* `report` may be NULL. */
void json_print(struct nsclone_report *report, int exit_code);

/* extents.c */

/* These are false if the list could not be read to its end. */
bool print_extents_json(FILE *stream, struct nsclone_report *report);
bool print_extents(struct nsclone_report *report);
bool print_mapfile(struct nsclone_report *report);

/* The first of them, as errors. */
void say_lost(struct nsclone_report *report);

/* text.c */

struct words {
    char s[256];
};

/* "16.0 GiB" */
struct words size_words(uint64_t bytes);
/* Reads a size as util-linux does. */
bool parse_size(const char *text, uint64_t *bytes);
/* Reads "1.5s", "200ms", "2m" or "1h". A bare number has the `unit` given. */
bool parse_duration(const char *text, const char *unit, uint32_t *milliseconds);

/* Valid UTF-8, for free(), with anything else as \xNN; for a terminal, control characters too. NULL if memory
 * ran out. */
char *escaped(const char *text, bool for_terminal);
void print_text(FILE *stream, const char *text);
uint32_t terminal_columns(FILE *stream);

/* facts.c */

/* For an absent key, 0 or "". */
uint64_t fact_number(const struct nsclone_report *report, const char *key);
const char *fact_text(const struct nsclone_report *report, const char *key);
struct words fact_size(const struct nsclone_report *report, const char *key);
double fact_seconds(const struct nsclone_report *report);
/* A table of them all. */
void print_facts(const struct invocation *invocation, const struct nsclone_report *report);

/* After --create: the new device on stdout, or the plan of a dry run. */
void show_creation(const struct nsclone_report *report);

/* What a summary adds after --live, and any advice. */
struct words closing_words(const struct nsclone_report *report);
