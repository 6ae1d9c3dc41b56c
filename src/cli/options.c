/* To add an option, give it an id in invocation.h and a row in the table below, add TAKES(ID) to the verbs in
 * verbs.c that accept it, and describe it in man/nsclone.1. The row names the flag or the field of struct
 * nsclone_options that the option sets. For an option that the library does not see, test is_given. */
#include "cli/options.h"

#include "cli/suggest.h"
#include "cli/text.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

enum {
    LBA_FORMAT_MAX = 63,
    PARTITION_MAX = 4096,
    KEEP_MAX = 1000000,
    HELP_COLUMN = 26,
    GETOPT_OPERAND = 1,    /* what getopt_long returns for an operand */
    GETOPT_LONG_BASE = 256 /* for a long option, it returns this plus the id */
};

enum value_kind {
    VALUE_NONE,
    VALUE_TEXT,
    VALUE_LIST,
    VALUE_CHOICE,
    VALUE_NUMBER,
    VALUE_LEVEL,
    VALUE_SIZE,
    VALUE_DURATION,
    VALUE_PERIOD
};

struct option_row {
    const char *name;
    const char *argument; /* its name in --help; for a choice, the words in the order of their enum */
    const char *help;
    uint64_t flag; /* the nsclone_flag that the option sets, if any */
    char letter;
    enum value_kind kind;
    size_t offset;        /* of the value's field in struct invocation */
    uint32_t least, most; /* the range of a number */
    const char *unit;     /* of a duration that is typed without a unit */
};

/* A row does not compile unless its field has the type that take_option writes. */
#define FIELD(type, member) \
    .offset = _Generic((struct invocation){0}.member, __typeof__(type) : offsetof(struct invocation, member))
#define TEXT(field) .kind = VALUE_TEXT, FIELD(const char *, options.field)
#define LIST(field) .kind = VALUE_LIST, FIELD(const char *const *, options.field)
#define CHOICE(field) .kind = VALUE_CHOICE, FIELD(uint32_t, options.field)
#define NUMBER(field, from, to) \
    .kind = VALUE_NUMBER, FIELD(uint32_t, options.field), .least = (from), .most = (to)
#define SIZE(field) .kind = VALUE_SIZE, FIELD(uint64_t, options.field)
#define DURATION(field, bare) .kind = VALUE_DURATION, FIELD(uint32_t, options.field), .unit = (bare)

#define PERIOD(field) .kind = VALUE_PERIOD, FIELD(uint64_t, options.field)

static const struct option_row rows[OPTION_COUNT] = {
    [OPTION_LEVEL] = {"level", "none|fast|N", "zstd level, up to 19 (1; a migration adapts it)",
                      .kind = VALUE_LEVEL, FIELD(uint32_t, options.level)},
    [OPTION_PACKED] = {"packed", NULL, "leave out the holes; stock zstd cannot open the image",
                       .flag = NSCLONE_PACKED},
    [OPTION_PARENT] = {"parent", "IMAGE", "the image that an incremental rests on", TEXT(parent)},
    [OPTION_FIT] = {"fit", NULL, "accept a smaller target, and move the backup GPT", .flag = NSCLONE_FIT},
    [OPTION_PARTITION] = {"partition", "N", "restore only this partition, as info numbers it",
                          NUMBER(partition, 1, PARTITION_MAX)},
    [OPTION_DELTA] = {"delta", NULL, "write only what the target lacks; also resumes", .flag = NSCLONE_DELTA},
    [OPTION_RSH] = {"rsh", "CMD", "the remote shell (ssh)", TEXT(rsh)},
    [OPTION_REMOTE_NSCLONE] = {"remote-nsclone", "CMD", "nsclone on the other host (nsclone)",
                               TEXT(remote_nsclone)},
    [OPTION_TIMEOUT] = {"timeout", "SECONDS", "give up on a silent peer (30) or rclone (300)",
                        DURATION(timeout_ms, "s")},
    [OPTION_ALLOW] = {"allow", "TARGET", "accept only this target; repeatable", LIST(allow)},
    [OPTION_LIVE] = {"live", NULL, "copy a source in use, with a short pause", .flag = NSCLONE_LIVE},
    [OPTION_MAX_PAUSE] = {"max-pause", "MS", "copy until the rest fits this pause (200)",
                          DURATION(max_pause_ms, "ms")},
    [OPTION_THROTTLE] = {"throttle", NULL, "slow down writes that outrun the copy", .flag = NSCLONE_THROTTLE},
    [OPTION_UNSHARED] = {"unshared", NULL, "vouch that no other host writes the source",
                         .flag = NSCLONE_UNSHARED},
    [OPTION_FREEZE_LIMIT] = {"freeze-limit", "SECONDS", "thaw and fail after this (30 and more)",
                             DURATION(freeze_limit_ms, "s")},
    [OPTION_ON_PAUSE] = {"on-pause", "CMD", "run before the last pass", TEXT(on_pause)},
    [OPTION_ON_RESUME] = {"on-resume", "CMD", "run at the end, with NSCLONE_RESULT=ok or failed",
                          TEXT(on_resume)},
    [OPTION_FINAL] = {"final", NULL, "end with the source unused and read-only", .flag = NSCLONE_FINAL},
    [OPTION_TRACK] = {"track", NULL, "read only what was written since the last backup",
                      .flag = NSCLONE_TRACK},
    [OPTION_REREAD_EVERY] = {"reread-every", "DURATION", "check the tracker on all of the disk in this (30d)",
                             PERIOD(reread_every_seconds)},
    [OPTION_STOP] = {"stop", NULL, "detach the trackers of this source or folder", .flag = NSCLONE_STOP},
    [OPTION_MERGE] = {"merge", NULL, "merge dropped backups, so that one full image stays",
                      .flag = NSCLONE_MERGE},
    [OPTION_FULL_EVERY] = {"full-every", "N", "most images in a chain (14; with --merge, 256)",
                           NUMBER(full_every, 1, NSCLONE_CHAIN_MAX)},
    [OPTION_KEEP_LAST] = {"keep-last", "N", "keep the newest N backups", NUMBER(keep_last, 0, KEEP_MAX)},
    [OPTION_KEEP_WITHIN] = {"keep-within", "DURATION", "keep all within this of the newest, such as 2d",
                            PERIOD(keep_within_seconds)},
    [OPTION_KEEP_HOURLY] = {"keep-hourly", "N", "keep the newest of each of N hours",
                            NUMBER(keep_hourly, 0, KEEP_MAX)},
    [OPTION_KEEP_DAILY] = {"keep-daily", "N", "keep the newest of each of N days",
                           NUMBER(keep_daily, 0, KEEP_MAX)},
    [OPTION_KEEP_WEEKLY] = {"keep-weekly", "N", "keep the newest of each of N weeks",
                            NUMBER(keep_weekly, 0, KEEP_MAX)},
    [OPTION_KEEP_MONTHLY] = {"keep-monthly", "N", "keep the newest of each of N months",
                             NUMBER(keep_monthly, 0, KEEP_MAX)},
    [OPTION_KEEP_YEARLY] = {"keep-yearly", "N", "keep the newest of each of N years",
                            NUMBER(keep_yearly, 0, KEEP_MAX)},
    [OPTION_CHECK_EVERY] = {"check-every", "N", "check the chain in N runs (7; remote, 30; 0, never)",
                            NUMBER(check_every, 0, KEEP_MAX), .flag = NSCLONE_CHECK_EVERY},
    [OPTION_EXISTING] = {"existing", NULL, "refuse to create the folder", .flag = NSCLONE_EXISTING},
    [OPTION_ADOPT] = {"adopt", NULL, "go on in the folder of a disk that was replaced",
                      .flag = NSCLONE_ADOPT},
    [OPTION_STATE_DIR] = {"state-dir", "DIR", "where digests are cached (/var/lib/nsclone)", TEXT(state_dir)},
    [OPTION_AT] = {"at", "TIME", "take the folder's last backup up to this time", TEXT(at)},
    [OPTION_METRICS] = {"metrics", "FILE", "write the result as Prometheus text", TEXT(metrics)},
    [OPTION_RECIPIENT] = {"recipient", "KEY", "encrypt to this age1... key; repeatable", LIST(recipients)},
    [OPTION_RECIPIENTS_FILE] = {"recipients-file", "FILE", "encrypt to the keys in this file; repeatable",
                                LIST(recipient_files)},
    [OPTION_IDENTITY] = {"identity", "FILE", "decrypt with the keys in this file; repeatable",
                         LIST(identity_files)},
    [OPTION_PASSPHRASE_FILE] = {"passphrase-file", "FILE", "encrypt and decrypt with this file's first line",
                                TEXT(passphrase_file)},
    [OPTION_RESCUE] = {"rescue", NULL, "go on past unreadable blocks, and list them", .flag = NSCLONE_RESCUE},
    [OPTION_SALVAGE] = {"salvage", NULL, "restore all that is intact of a damaged image",
                        .flag = NSCLONE_SALVAGE},
    [OPTION_CREATE] = {"create", NULL, "make a matching namespace; TARGET is a controller",
                       .flag = NSCLONE_CREATE},
    [OPTION_SIZE] = {"size", "SIZE", "of the new namespace", SIZE(size_bytes)},
    [OPTION_CAPACITY] = {"capacity", "SIZE", "of the new namespace; below its size, it is thin",
                         SIZE(capacity_bytes)},
    [OPTION_LBA_FORMAT] = {"lba-format", "N", "of the new namespace, as probe lists them",
                           NUMBER(lba_format, 0, LBA_FORMAT_MAX), .flag = NSCLONE_LBA_FORMAT},
    [OPTION_DROP_METADATA] = {"drop-metadata", NULL, "do without the blocks' metadata and protection",
                              .flag = NSCLONE_DROP_METADATA},
    [OPTION_HOLES] = {"holes", "zero|discard|keep", "what becomes of unallocated blocks (zero)",
                      CHOICE(holes)},
    [OPTION_ALLOW_BLOCK_SIZE] = {"allow-block-size", NULL, "accept a target with another block size",
                                 .flag = NSCLONE_ALLOW_BLOCK_SIZE},
    [OPTION_VERIFY] = {"verify", NULL, "read the result back and compare it", .flag = NSCLONE_VERIFY},
    [OPTION_DRY_RUN] = {"dry-run", NULL, "check that it could start, and write nothing",
                        .flag = NSCLONE_DRY_RUN, .letter = 'n'},
    [OPTION_AGAINST] = {"against", "SOURCE", "compare with a device or a file too", .kind = VALUE_TEXT,
                        FIELD(const char *, against)},
    [OPTION_EXTENTS] = {"extents", NULL, "list the extents", .flag = NSCLONE_EXTENTS},
    [OPTION_MAPFILE] = {"mapfile", NULL, "print what was unreadable as a GNU ddrescue mapfile",
                        .flag = NSCLONE_EXTENTS},
    [OPTION_UNREADABLE] = {"unreadable", NULL, "list the blocks that the drive expects to fail",
                           .flag = NSCLONE_UNREADABLE},
    [OPTION_MAP] = {"map", "auto|lba-status|zones|holes|fs|full", "how to find the data (auto)", CHOICE(map)},
    [OPTION_IO] = {"io", "auto|passthrough|block|sync", "how to reach the device (auto)", CHOICE(io)},
    [OPTION_THREADS] = {"threads", "N", "for hashing and zstd (one a CPU)",
                        NUMBER(threads, 1, NSCLONE_THREADS_MAX)},
    [OPTION_RATE] = {"rate", "SIZE", "most bytes a second on the device, such as 200M", SIZE(rate_bytes)},
    [OPTION_FORCE] = {"force", NULL, "overwrite without asking; accept a source in use",
                      .flag = NSCLONE_FORCE, .letter = 'f'},
    [OPTION_PROGRESS] = {"progress", NULL, "show progress also without a terminal", .kind = VALUE_NONE},
    [OPTION_JSON] = {"json", NULL, "print the result as JSON", .kind = VALUE_NONE},
    [OPTION_QUIET] = {"quiet", NULL, "print only errors, and warnings of data at risk", .letter = 'q'},
    [OPTION_VERBOSE] = {"verbose", NULL, "say what was chosen, and why", .letter = 'v'},
    [OPTION_HELP] = {"help", NULL, "show this", .letter = 'h'},
};

/* Keeps the message of the first usage error. */
static void usage_error(struct invocation *invocation, const char *format, ...) PRINTF_LIKE(2);
static void usage_error(struct invocation *invocation, const char *format, ...)
{
    va_list arguments;

    if (invocation->usage_error[0] != '\0')
        return;
    va_start(arguments, format);
    vsnprintf(invocation->usage_error, sizeof invocation->usage_error, format, arguments);
    va_end(arguments);
}

static bool parse_choice(const char *text, const char *choices, uint32_t *index)
{
    for (*index = 0; *choices != '\0'; ++*index) {
        const size_t length = strcspn(choices, "|");

        if (length == strlen(text) && strncmp(choices, text, length) == 0)
            return true;
        choices += length + (choices[length] == '|');
    }
    return false;
}

static bool parse_number(const char *text, uint32_t least, uint32_t most, uint32_t *number)
{
    const uint64_t value = strtoull(text, NULL, 10);

    *number = (uint32_t)value;
    return text[0] != '\0' && text[strspn(text, "0123456789")] == '\0' && value >= least && value <= most;
}

static bool parse_level(const char *text, uint32_t *level)
{
    if (strcmp(text, "none") == 0)
        *level = NSCLONE_LEVEL_NONE;
    else if (strcmp(text, "fast") == 0)
        *level = NSCLONE_LEVEL_FAST;
    else
        return parse_number(text, 1, NSCLONE_LEVEL_MAX, level);
    return true;
}

/* `list` has space for REPEATS_MAX values and a NULL. */
static bool append(const char **list, const char *text)
{
    for (size_t i = 0; i < REPEATS_MAX; i++) {
        if (list[i] == NULL) {
            list[i] = text;
            return true;
        }
    }
    return false;
}

static void take_option(struct invocation *invocation, enum option_id id, const char *text)
{
    const struct option_row *row = &rows[id];
    void *field = (char *)invocation + row->offset;

    invocation->given[id] = true;
    invocation->options.flags |= row->flag;
    switch (row->kind) {
    case VALUE_NONE:
        return;
    case VALUE_TEXT:
        *(const char **)field = text;
        break;
    case VALUE_LIST:
        *(const char *const **)field = invocation->lists[id];
        if (!append(invocation->lists[id], text))
            usage_error(invocation, "--%s is given more than %d times", row->name, REPEATS_MAX);
        break;
    case VALUE_CHOICE:
        if (!parse_choice(text, row->argument, field))
            usage_error(invocation, "--%s takes %s, not '%s'", row->name, row->argument, text);
        break;
    case VALUE_NUMBER:
        if (!parse_number(text, row->least, row->most, field))
            usage_error(invocation, "--%s takes a number from %" PRIu32 " to %" PRIu32 ", not '%s'",
                        row->name, row->least, row->most, text);
        break;
    case VALUE_LEVEL:
        if (!parse_level(text, field))
            usage_error(invocation, "--%s takes none, fast or a number from 1 to %d, not '%s'", row->name,
                        NSCLONE_LEVEL_MAX, text);
        break;
    case VALUE_SIZE:
        if (!parse_size(text, field) || *(uint64_t *)field == 0)
            usage_error(invocation, "--%s takes a size above 0, such as 200M, 1.5GiB or 1GB, not '%s'",
                        row->name, text);
        break;
    case VALUE_DURATION:
        if (!parse_duration(text, row->unit, field))
            usage_error(invocation, "--%s takes a time above 0, such as 200ms, 1.5s or 2m, not '%s'",
                        row->name, text);
        break;
    case VALUE_PERIOD:
        if (!parse_period(text, field))
            usage_error(invocation,
                        "--%s takes a duration above 0, such as 36h, 7d, 2w, 6m (months) or 1y, not '%s'",
                        row->name, text);
        break;
    }
    if (text[0] == '\0')
        usage_error(invocation, "--%s needs a value that is not empty", row->name);
}

static void take_verb(struct invocation *invocation, const char *word)
{
    struct suggestion suggestion = {.typed = word};

    for (size_t i = 0; command_verbs[i] != NULL; i++) {
        if (strcmp(command_verbs[i]->name, word) == 0)
            invocation->verb = command_verbs[i];
        suggestion_consider(&suggestion, command_verbs[i]->name);
    }
    suggestion_consider(&suggestion, "help");
    if (strcmp(word, "help") == 0)
        invocation->given[OPTION_HELP] = true;
    else if (invocation->verb == NULL && suggestion.nearest != NULL)
        usage_error(invocation, "'%s' is not a verb; did you mean %s? See nsclone --help", word,
                    suggestion.nearest);
    else if (invocation->verb == NULL)
        usage_error(invocation, "'%s' is not a verb; see nsclone --help", word);
}

static void take_operand(struct invocation *invocation, const char *word)
{
    const struct verb *verb = invocation->verb;

    if (verb == NULL) {
        take_verb(invocation, word);
        return;
    }
    for (size_t i = 0; i < OPERANDS_MAX && verb->operands[i] != NULL; i++) {
        if (invocation->operands[i] == NULL) {
            invocation->operands[i] = word;
            return;
        }
    }
    usage_error(invocation, "'%s' is one operand too many; see nsclone %s --help", word, verb->name);
}

/* getopt_long would accept any unique prefix, which the next new option could make ambiguous. */
static bool is_spelled_out(const char *word, const char *name)
{
    return strcspn(word + 2, "=") == strlen(name);
}

static bool accepts(const struct verb *verb, enum option_id id)
{
    return id >= OPTION_PROGRESS || (verb->options >> id & 1) != 0;
}

/* Once the verb is known, only its own options are suggested. */
static void refuse_option(struct invocation *invocation, const char *word)
{
    struct suggestion suggestion = {.typed = word + strspn(word, "-")};

    for (enum option_id id = 0; id < OPTION_COUNT; id++) {
        if (invocation->verb == NULL || accepts(invocation->verb, id))
            suggestion_consider(&suggestion, rows[id].name);
    }
    if (invocation->verb == NULL)
        suggestion_consider(&suggestion, "version");
    if (suggestion.nearest != NULL && strcmp(word, "--version") != 0)
        usage_error(invocation, "'%s' is not an option; did you mean --%s? See nsclone --help", word,
                    suggestion.nearest);
    else
        usage_error(invocation, "'%s' is not an option; see nsclone --help", word);
}

/* `found` is what getopt_long returned for `word`. */
static void take_word(struct invocation *invocation, int found, const char *word)
{
    for (size_t id = 0; id < OPTION_COUNT; id++) {
        if (found == rows[id].letter ||
            (found == GETOPT_LONG_BASE + (int)id && is_spelled_out(word, rows[id].name))) {
            take_option(invocation, (enum option_id)id, optarg);
            return;
        }
    }
    if (found == GETOPT_OPERAND)
        take_operand(invocation, optarg);
    else if (found == ':')
        usage_error(invocation, "%s needs a value", word);
    else if (found == '?' && optopt >= GETOPT_LONG_BASE)
        usage_error(invocation, "--%s takes no value", rows[optopt - GETOPT_LONG_BASE].name);
    else
        refuse_option(invocation, word);
}

static void check_against_verb(struct invocation *invocation)
{
    const struct verb *verb = invocation->verb;

    if (is_given(invocation, OPTION_HELP))
        return;
    if (verb == NULL) {
        usage_error(invocation, "a verb is missing, as in: nsclone %s; see --help", verb_snapshot.example);
        return;
    }
    for (enum option_id id = 0; id < OPTION_COUNT; id++) {
        if (is_given(invocation, id) && !accepts(verb, id))
            usage_error(invocation, "--%s does not apply to %s; see nsclone %s --help", rows[id].name,
                        verb->name, verb->name);
    }
    if (is_given(invocation, OPTION_MAPFILE) &&
        (is_given(invocation, OPTION_JSON) || is_given(invocation, OPTION_EXTENTS)))
        usage_error(invocation, "--mapfile goes with neither --json nor --extents");
    for (size_t i = 0; i < OPERANDS_MAX; i++) {
        if (verb->operands[i] != NULL && invocation->operands[i] == NULL && !verb->has_optional_operand)
            usage_error(invocation, "%.*s is missing, as in: nsclone %s",
                        (int)strcspn(verb->operands[i], "|"), verb->operands[i], verb->example);
    }
}

bool parse_arguments(int argc, char **argv, struct invocation *invocation)
{
    struct option long_options[OPTION_COUNT + 1] = {0};
    char letters[OPTION_COUNT + 3] = "-:";

    for (size_t id = 0; id < OPTION_COUNT; id++) {
        long_options[id] =
            (struct option){rows[id].name, rows[id].argument != NULL, NULL, GETOPT_LONG_BASE + (int)id};
        letters[strlen(letters)] = rows[id].letter;
    }

    /* Parsing goes on after a usage error, so that --json is seen wherever it stands. */
    for (;;) {
        const char *word = argv[optind];
        const int found = getopt_long(argc, argv, letters, long_options, NULL);

        if (found == -1)
            break;
        take_word(invocation, found, word);
    }
    while (optind < argc)
        take_operand(invocation, argv[optind++]);
    check_against_verb(invocation);
    return invocation->usage_error[0] == '\0';
}

static void print_synopsis(const struct verb *verb)
{
    printf("nsclone %s", verb->name);
    for (size_t i = 0; i < OPERANDS_MAX && verb->operands[i] != NULL; i++)
        printf(verb->has_optional_operand ? " [%s]" : " %s", verb->operands[i]);
}

static void print_option(const struct verb *verb, enum option_id id)
{
    const struct option_row *row = &rows[id];
    const char *help = id == OPTION_FORCE && verb->force_help != NULL ? verb->force_help : row->help;
    int width = printf(row->letter != 0 ? "  -%c, " : "      ", row->letter);

    width += printf("--%s", row->name);
    if (row->argument != NULL)
        width += printf(" %s", row->argument);
    if (width >= HELP_COLUMN - 1) {
        printf("\n");
        width = 0;
    }
    printf("%*s%s\n", HELP_COLUMN - width, "", help);
}

void print_help(const struct verb *verb)
{
    if (verb == NULL) {
        printf("Snapshot, restore, back up and migrate disks, copying only what is allocated.\n\nUsage:\n");
        for (size_t i = 0; command_verbs[i] != NULL; i++) {
            printf("  ");
            print_synopsis(command_verbs[i]);
            printf("\n      %s\n", command_verbs[i]->purpose);
        }
        printf("\nSOURCE and TARGET are an NVMe namespace, a block device or a file.\n"
               "IMAGE and DIR may be rclone:REMOTE:PATH.\n"
               "Exit: 0 complete and durable, 1 failed, 2 wrong usage, 3 refused,\n"
               "      4 damaged or different, 5 finished with lost blocks.\n"
               "See also nsclone VERB --help, nsclone --version and man nsclone.\n");
        return;
    }
    printf("Usage: ");
    print_synopsis(verb);
    printf(" [OPTION]...\n%s\n\nExample: nsclone %s\n\nOptions:\n", verb->purpose, verb->example);
    for (enum option_id id = 0; id < OPTION_COUNT; id++) {
        if (accepts(verb, id))
            print_option(verb, id);
    }
}
