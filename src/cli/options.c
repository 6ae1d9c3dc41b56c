/* The command line: one table of options drives parsing and help. */
#include "cli/cli.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

enum {
    LBA_FORMAT_MAX = 63,
    KEEP_MAX = 1000000
};

enum {
    LONG_BASE = 256,
    OPERAND = 1
}; /* what getopt_long returns */

struct option_row {
    const char *name;
    char letter;
    const char *argument; /* a list with | holds the choices, in the order of their enum */
    uint64_t flag;
    const char *help;
};

static const struct option_row rows[OPTIONS] = {
    [OPTION_LEVEL] = {"level", 0, "N", 0, "zstd level, from 1 to 19 (1; with --packed, 2)"},
    [OPTION_PACKED] = {"packed", 0, NULL, NSCLONE_PACKED,
                       "leave out the holes; stock zstd cannot open the image"},
    [OPTION_PARENT] = {"parent", 0, "IMAGE", 0, "the image that an incremental rests on"},
    [OPTION_DELTA] = {"delta", 0, NULL, NSCLONE_DELTA, "send only what the target lacks; also resumes"},
    [OPTION_RSH] = {"rsh", 0, "CMD", 0, "the remote shell (ssh)"},
    [OPTION_REMOTE_NSCLONE] = {"remote-nsclone", 0, "CMD", 0, "nsclone on the other host (nsclone)"},
    [OPTION_TIMEOUT] = {"timeout", 0, "SECONDS", 0, "give up on a silent peer after this (30)"},
    [OPTION_ALLOW] = {"allow", 0, "TARGET", 0, "accept only this target; repeatable"},
    [OPTION_LIVE] = {"live", 0, NULL, NSCLONE_LIVE, "copy a source in use, with a short pause"},
    [OPTION_MAX_PAUSE] = {"max-pause", 0, "MS", 0, "copy until the rest fits this pause (200)"},
    [OPTION_FREEZE_LIMIT] = {"freeze-limit", 0, "SECONDS", 0, "thaw and fail after this (30 and more)"},
    [OPTION_ON_PAUSE] = {"on-pause", 0, "CMD", 0, "run before the last pass"},
    [OPTION_ON_RESUME] = {"on-resume", 0, "CMD", 0, "run at the end, with NSCLONE_RESULT=ok or failed"},
    [OPTION_FINAL] = {"final", 0, NULL, NSCLONE_FINAL, "end with the source unused and read-only"},
    [OPTION_FULL_EVERY] = {"full-every", 0, "N", 0, "most images in a chain (14)"},
    [OPTION_KEEP_LAST] = {"keep-last", 0, "N", 0, "keep the newest N backups"},
    [OPTION_KEEP_DAILY] = {"keep-daily", 0, "N", 0, "keep the newest of each of N days"},
    [OPTION_KEEP_WEEKLY] = {"keep-weekly", 0, "N", 0, "keep the newest of each of N weeks"},
    [OPTION_KEEP_MONTHLY] = {"keep-monthly", 0, "N", 0, "keep the newest of each of N months"},
    [OPTION_EXISTING] = {"existing", 0, NULL, NSCLONE_EXISTING, "refuse to create the folder"},
    [OPTION_METRICS] = {"metrics", 0, "FILE", 0, "write the result as Prometheus text"},
    [OPTION_RECIPIENT] = {"recipient", 0, "KEY", 0, "encrypt to this age1... key; repeatable"},
    [OPTION_RECIPIENTS_FILE] = {"recipients-file", 0, "FILE", 0,
                                "encrypt to the keys in this file; repeatable"},
    [OPTION_IDENTITY] = {"identity", 0, "FILE", 0, "decrypt with the keys in this file; repeatable"},
    [OPTION_PASSPHRASE_FILE] = {"passphrase-file", 0, "FILE", 0,
                                "encrypt and decrypt with this file's first line"},
    [OPTION_RESCUE] = {"rescue", 0, NULL, NSCLONE_RESCUE, "go on past unreadable blocks, and list them"},
    [OPTION_SALVAGE] = {"salvage", 0, NULL, NSCLONE_SALVAGE, "restore all that is intact of a damaged image"},
    [OPTION_CREATE] = {"create", 0, NULL, NSCLONE_CREATE,
                       "make a matching namespace; TARGET is a controller"},
    [OPTION_SIZE] = {"size", 0, "SIZE", 0, "of the new namespace"},
    [OPTION_CAPACITY] = {"capacity", 0, "SIZE", 0, "of the new namespace; below its size, it is thin"},
    [OPTION_LBA_FORMAT] = {"lba-format", 0, "N", NSCLONE_LBA_FORMAT,
                           "of the new namespace, as probe lists them"},
    [OPTION_DROP_METADATA] = {"drop-metadata", 0, NULL, NSCLONE_DROP_METADATA,
                              "do without the blocks' metadata and protection"},
    [OPTION_HOLES] = {"holes", 0, "zero|discard|keep", 0, "what becomes of unallocated blocks (zero)"},
    [OPTION_ALLOW_BLOCK_SIZE] = {"allow-block-size", 0, NULL, NSCLONE_ALLOW_BLOCK_SIZE,
                                 "accept a target with another block size"},
    [OPTION_VERIFY] = {"verify", 0, NULL, NSCLONE_VERIFY, "read the result back and compare it"},
    [OPTION_DRY_RUN] = {"dry-run", 'n', NULL, NSCLONE_DRY_RUN,
                        "check that it could start, and write nothing"},
    [OPTION_AGAINST] = {"against", 0, "SOURCE", 0, "compare with a device or a file too"},
    [OPTION_EXTENTS] = {"extents", 0, NULL, NSCLONE_EXTENTS, "list the extents"},
    [OPTION_MAPFILE] = {"mapfile", 0, NULL, NSCLONE_EXTENTS,
                        "print what was unreadable as a GNU ddrescue mapfile"},
    [OPTION_UNREADABLE] = {"unreadable", 0, NULL, NSCLONE_UNREADABLE,
                           "list the blocks that the drive expects to fail"},
    [OPTION_MAP] = {"map", 0, "auto|lba-status|zones|holes|fs|full", 0, "how to find the data (auto)"},
    [OPTION_IO] = {"io", 0, "auto|passthrough|block|sync", 0, "how to reach the device (auto)"},
    [OPTION_THREADS] = {"threads", 0, "N", 0, "for hashing and zstd (one a CPU)"},
    [OPTION_RATE] = {"rate", 0, "SIZE", 0, "most bytes a second on the device, such as 200M"},
    [OPTION_FORCE] = {"force", 'f', NULL, NSCLONE_FORCE, "overwrite without asking; accept a source in use"},
    [OPTION_PROGRESS] = {"progress", 0, NULL, 0, "show progress also without a terminal"},
    [OPTION_JSON] = {"json", 0, NULL, 0, "print the result as JSON"},
    [OPTION_QUIET] = {"quiet", 'q', NULL, 0, "print only errors, and warnings of data at risk"},
    [OPTION_VERBOSE] = {"verbose", 'v', NULL, 0, "say what was chosen, and why"},
    [OPTION_HELP] = {"help", 'h', NULL, 0, "show this"},
};

static void mistake(struct invocation *invocation, const char *format, ...) PRINTF_LIKE(2);
static void mistake(struct invocation *invocation, const char *format, ...)
{
    va_list arguments;

    if (invocation->mistake[0] != '\0')
        return;
    va_start(arguments, format);
    vsnprintf(invocation->mistake, sizeof invocation->mistake, format, arguments);
    va_end(arguments);
}

static uint32_t take_choice(struct invocation *invocation, const struct option_row *row, const char *text)
{
    uint32_t index = 0;

    for (const char *choice = row->argument; *choice != '\0'; index++) {
        const size_t length = strcspn(choice, "|");

        if (length == strlen(text) && strncmp(choice, text, length) == 0)
            return index;
        choice += length + (choice[length] == '|');
    }
    mistake(invocation, "--%s takes %s, not '%s'", row->name, row->argument, text);
    return 0;
}

static uint32_t take_count(struct invocation *invocation, const struct option_row *row, const char *text,
                           uint32_t least, uint32_t most)
{
    const bool digits = text[0] != '\0' && text[strspn(text, "0123456789")] == '\0';
    const uint64_t count = strtoull(text, NULL, 10);

    if (!digits || count < least || count > most)
        mistake(invocation, "--%s takes a number from %" PRIu32 " to %" PRIu32 ", not '%s'", row->name, least,
                most, text);
    return (uint32_t)count;
}

static uint64_t take_size(struct invocation *invocation, const struct option_row *row, const char *text)
{
    uint64_t bytes = 0;

    if (!parse_size(text, &bytes) || bytes == 0)
        mistake(invocation, "--%s takes a size above 0, such as 200M, 1.5GiB or 1GB, not '%s'", row->name,
                text);
    return bytes;
}

/* In milliseconds. `unit` is that of a bare number. */
static uint32_t take_duration(struct invocation *invocation, const struct option_row *row, const char *text,
                              const char *unit)
{
    uint32_t milliseconds = 0;

    if (!parse_duration(text, unit, &milliseconds))
        mistake(invocation, "--%s takes a time above 0, such as 200ms, 1.5s or 2m, not '%s'", row->name,
                text);
    return milliseconds;
}

static const char *take_text(struct invocation *invocation, const struct option_row *row, const char *text)
{
    if (text[0] == '\0')
        mistake(invocation, "--%s needs a value that is not empty", row->name);
    return text;
}

static const char *const *take_another(struct invocation *invocation, const struct option_row *row,
                                       const char *text, const char **list)
{
    size_t count = 0;

    while (list[count] != NULL)
        count++;
    if (count == REPEATS_MAX)
        mistake(invocation, "--%s is given more than %d times", row->name, REPEATS_MAX);
    else
        list[count] = take_text(invocation, row, text);
    return list;
}

static void take_option(struct invocation *invocation, enum option_id id, const char *text)
{
    const struct option_row *row = &rows[id];
    struct nsclone_options *options = &invocation->options;
    const char **const texts[OPTIONS] = {
        [OPTION_AGAINST] = &invocation->against,
        [OPTION_PARENT] = &options->parent,
        [OPTION_RSH] = &options->rsh,
        [OPTION_REMOTE_NSCLONE] = &options->remote_nsclone,
        [OPTION_ON_PAUSE] = &options->on_pause,
        [OPTION_ON_RESUME] = &options->on_resume,
        [OPTION_METRICS] = &options->metrics,
        [OPTION_PASSPHRASE_FILE] = &options->passphrase_file,
    };
    uint32_t *const counts[OPTIONS] = {
        [OPTION_KEEP_LAST] = &options->keep_last,
        [OPTION_KEEP_DAILY] = &options->keep_daily,
        [OPTION_KEEP_WEEKLY] = &options->keep_weekly,
        [OPTION_KEEP_MONTHLY] = &options->keep_monthly,
    };
    uint64_t *const sizes[OPTIONS] = {
        [OPTION_RATE] = &options->rate_bytes,
        [OPTION_SIZE] = &options->size_bytes,
        [OPTION_CAPACITY] = &options->capacity_bytes,
    };

    invocation->given |= UINT64_C(1) << id;
    options->flags |= row->flag;
    if (texts[id] != NULL)
        *texts[id] = take_text(invocation, row, text);
    else if (counts[id] != NULL)
        *counts[id] = take_count(invocation, row, text, 0, KEEP_MAX);
    else if (sizes[id] != NULL)
        *sizes[id] = take_size(invocation, row, text);
    else if (id == OPTION_LEVEL)
        options->level = take_count(invocation, row, text, 1, NSCLONE_LEVEL_MAX);
    else if (id == OPTION_THREADS)
        options->threads = take_count(invocation, row, text, 1, NSCLONE_THREADS_MAX);
    else if (id == OPTION_LBA_FORMAT)
        options->lba_format = take_count(invocation, row, text, 0, LBA_FORMAT_MAX);
    else if (id == OPTION_FULL_EVERY)
        options->full_every = take_count(invocation, row, text, 1, NSCLONE_CHAIN_MAX);
    else if (id == OPTION_MAX_PAUSE)
        options->max_pause_ms = take_duration(invocation, row, text, "ms");
    else if (id == OPTION_FREEZE_LIMIT)
        options->freeze_limit_ms = take_duration(invocation, row, text, "s");
    else if (id == OPTION_TIMEOUT)
        options->timeout_ms = take_duration(invocation, row, text, "s");
    else if (id == OPTION_HOLES)
        options->holes = take_choice(invocation, row, text);
    else if (id == OPTION_MAP)
        options->map = take_choice(invocation, row, text);
    else if (id == OPTION_IO)
        options->io = take_choice(invocation, row, text);
    else if (id == OPTION_RECIPIENT)
        options->recipients = take_another(invocation, row, text, invocation->recipients);
    else if (id == OPTION_RECIPIENTS_FILE)
        options->recipient_files = take_another(invocation, row, text, invocation->recipient_files);
    else if (id == OPTION_IDENTITY)
        options->identity_files = take_another(invocation, row, text, invocation->identity_files);
    else if (id == OPTION_ALLOW)
        options->allow = take_another(invocation, row, text, invocation->allow);
}

static void take_verb(struct invocation *invocation, const char *word)
{
    for (size_t i = 0; verbs[i] != NULL; i++) {
        if (strcmp(verbs[i]->name, word) == 0)
            invocation->verb = verbs[i];
    }
    if (strcmp(word, "help") == 0)
        invocation->given |= TAKES(HELP);
    else if (invocation->verb == NULL)
        mistake(invocation, "'%s' is not a verb; see nsclone --help", word);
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
    mistake(invocation, "'%s' is one operand too many; see nsclone %s --help", word, verb->name);
}

/* getopt_long would accept any unique prefix, which the next new option could make ambiguous. */
static bool is_spelled_out(const char *word, const char *name)
{
    return strcspn(word + 2, "=") == strlen(name);
}

static void take(struct invocation *invocation, int found, const char *word)
{
    for (size_t id = 0; id < OPTIONS; id++) {
        if (found == rows[id].letter ||
            (found == LONG_BASE + (int)id && is_spelled_out(word, rows[id].name))) {
            take_option(invocation, (enum option_id)id, optarg);
            return;
        }
    }
    if (found == OPERAND)
        take_operand(invocation, optarg);
    else if (found == ':')
        mistake(invocation, "%s needs a value", word);
    else if (found == '?' && optopt >= LONG_BASE)
        mistake(invocation, "--%s takes no value", rows[optopt - LONG_BASE].name);
    else
        mistake(invocation, "'%s' is not an option; see nsclone --help", word);
}

static void check_whole(struct invocation *invocation)
{
    const struct verb *verb = invocation->verb;

    if ((invocation->given & TAKES(HELP)) != 0)
        return;
    if (verb == NULL) {
        mistake(invocation, "a verb is missing, as in: nsclone %s; see --help", verb_snapshot.example);
        return;
    }
    for (size_t id = 0; id < OPTIONS; id++) {
        if ((invocation->given & ~(verb->options | TAKES_ALWAYS) & UINT64_C(1) << id) != 0)
            mistake(invocation, "--%s does not apply to %s; see nsclone %s --help", rows[id].name, verb->name,
                    verb->name);
    }
    if ((invocation->given & TAKES(MAPFILE)) != 0 &&
        (invocation->given & (TAKES(JSON) | TAKES(EXTENTS))) != 0)
        mistake(invocation, "--mapfile goes with neither --json nor --extents");
    for (size_t i = 0; i < OPERANDS_MAX; i++) {
        if (verb->operands[i] != NULL && invocation->operands[i] == NULL)
            mistake(invocation, "%.*s is missing, as in: nsclone %s", (int)strcspn(verb->operands[i], "|"),
                    verb->operands[i], verb->example);
    }
}

bool parse_arguments(int argc, char **argv, struct invocation *invocation)
{
    struct option long_options[OPTIONS + 1] = {0};
    char letters[OPTIONS + 3] = "-:";

    for (size_t id = 0; id < OPTIONS; id++) {
        long_options[id] =
            (struct option){rows[id].name, rows[id].argument != NULL, NULL, LONG_BASE + (int)id};
        letters[strlen(letters)] = rows[id].letter;
    }

    /* It goes on after a mistake, so that --json is seen wherever it stands. */
    for (int found = 0, at = optind; (found = getopt_long(argc, argv, letters, long_options, NULL)) != -1;
         at = optind)
        take(invocation, found, argv[at]);
    while (optind < argc)
        take_operand(invocation, argv[optind++]);
    check_whole(invocation);
    return invocation->mistake[0] == '\0';
}

static void print_synopsis(const struct verb *verb)
{
    printf("nsclone %s", verb->name);
    for (size_t i = 0; i < OPERANDS_MAX && verb->operands[i] != NULL; i++)
        printf(" %s", verb->operands[i]);
}

static void print_option(const struct option_row *row)
{
    enum {
        HELP_COLUMN = 26
    };
    int width =
        row->letter != 0 ? printf("  -%c, --%s", row->letter, row->name) : printf("      --%s", row->name);

    if (row->argument != NULL)
        width += printf(" %s", row->argument);
    if (width >= HELP_COLUMN - 1) {
        printf("\n");
        width = 0;
    }
    printf("%*s%s\n", HELP_COLUMN - width, "", row->help);
}

void print_help(const struct verb *verb)
{
    if (verb == NULL) {
        printf("Snapshot, restore, back up and migrate disks, copying only what is allocated.\n\nUsage:\n");
        for (size_t i = 0; verbs[i] != NULL; i++) {
            printf("  ");
            print_synopsis(verbs[i]);
            printf("\n      %s\n", verbs[i]->purpose);
        }
        printf("\nSOURCE and TARGET are an NVMe namespace, a block device or a file.\n"
               "Exit: 0 complete and durable, 1 failed, 2 wrong usage, 3 refused,\n"
               "      4 damaged or different, 5 finished with lost blocks.\n"
               "See also nsclone VERB --help, nsclone --version and man nsclone.\n");
        return;
    }
    printf("Usage: ");
    print_synopsis(verb);
    printf(" [OPTION]...\n%s\n\nExample: nsclone %s\n\nOptions:\n", verb->purpose, verb->example);
    for (size_t id = 0; id < OPTIONS; id++) {
        if (((verb->options | TAKES_ALWAYS) & UINT64_C(1) << id) != 0)
            print_option(&rows[id]);
    }
}
