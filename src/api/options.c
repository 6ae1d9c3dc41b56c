#include "api/options.h"

#include "base/bytes.h"
#include "base/units.h"
#include "store/names.h"

#define UNKNOWN_OPTION "an option is unknown to this version of libnsclone"

/* A caller's `size` outside these bounds means that the struct was not initialised. */
#define SIZE_MIN offsetof(struct nsclone_options, rate_bytes)
#define SIZE_MOST (4 * KIB)
#define SIZE_OF_1_0 offsetof(struct nsclone_options, alert)

#define BY(verb) (UINT32_C(1) << VERB_##verb)

/* Sets of verbs. */
enum {
    IMAGING = BY(SNAPSHOT) | BY(BACKUP),
    COPYING = IMAGING | BY(MIGRATE),
    MAKING_IMAGES = IMAGING | BY(FLATTEN),
    WRITING_TARGETS = BY(RESTORE) | BY(MIGRATE),
    READING_CHAINS = BY(RESTORE) | BY(VERIFY) | BY(INFO) | BY(FLATTEN) | BY(READER),
    PRUNING = BY(BACKUP) | BY(PRUNE),
    USING_STORES = MAKING_IMAGES | READING_CHAINS | BY(LIST) | BY(PRUNE),
    VERBS_THAT_WRITE = MAKING_IMAGES | WRITING_TARGETS | BY(RECEIVE) | BY(PRUNE) | BY(TRACK),
};

enum {
    KNOWN_FLAGS = 2 * NSCLONE_FIT - 1 /* up to the newest flag */
};

const struct verb_description library_verbs[] = {
    [VERB_PROBE] = {"probe", 0, {OPERAND_LOCAL}},
    [VERB_MAP] = {"map", 1, {OPERAND_LOCAL}},
    [VERB_SNAPSHOT] = {"snapshot", 2, {OPERAND_LOCAL, OPERAND_STORED}},
    [VERB_RESTORE] = {"restore", 2, {OPERAND_STORED, OPERAND_LOCAL}},
    [VERB_VERIFY] = {"verify", 1, {OPERAND_STORED, OPERAND_LOCAL}},
    [VERB_INFO] = {"info", 1, {OPERAND_STORED}},
    [VERB_FLATTEN] = {"flatten", 2, {OPERAND_STORED, OPERAND_STORED}},
    [VERB_BACKUP] = {"backup", 2, {OPERAND_LOCAL, OPERAND_STORED}},
    [VERB_LIST] = {"list", 1, {OPERAND_STORED}},
    [VERB_PRUNE] = {"prune", 1, {OPERAND_STORED}},
    [VERB_TRACK] = {"track", 0, {OPERAND_STORED}},
    [VERB_MIGRATE] = {"migrate", 2, {OPERAND_LOCAL, OPERAND_HOSTED}},
    [VERB_RECEIVE] = {"receive", 0, {OPERAND_LOCAL}},
    [VERB_READER] = {"a reader", 1, {OPERAND_STORED}},
};

bool options_have(const struct nsclone_options *options, enum nsclone_flag flag)
{
    return (options->flags & flag) != 0;
}

static bool has_entries(const char *const *list)
{
    return list != NULL && list[0] != NULL;
}

/* An option that requires another, as --on-pause requires --live, has no row. It is checked in check_values
 * or target_check_settings. */
static bool check_verb(const struct nsclone_options *options, enum library_verb verb, struct error *error)
{
    const struct {
        const char *name;
        bool is_given;
        uint16_t verbs;    /* that take it */
        bool is_safeguard; /* ignoring it could make a job write what the caller forbade */
    } rows[] = {
        {"dry-run", options_have(options, NSCLONE_DRY_RUN), IMAGING | WRITING_TARGETS | BY(PRUNE), true},
        {"verify", options_have(options, NSCLONE_VERIFY), IMAGING | WRITING_TARGETS, true},
        {"allow", options->allow != NULL, BY(RECEIVE), true},
        {"final", options_have(options, NSCLONE_FINAL), BY(MIGRATE), true},
        {"existing", options_have(options, NSCLONE_EXISTING), BY(BACKUP), true},
        {"recipient", has_entries(options->recipients), MAKING_IMAGES | BY(PRUNE), false},
        {"recipients-file", has_entries(options->recipient_files), MAKING_IMAGES | BY(PRUNE), false},
        {"passphrase-file", options->passphrase_file != NULL, USING_STORES, false},
        {"packed", options_have(options, NSCLONE_PACKED), MAKING_IMAGES, false},
        {"parent", options->parent != NULL, BY(SNAPSHOT) | READING_CHAINS, false},
        {"map", options->map != NSCLONE_MAP_AUTO, COPYING | BY(PROBE) | BY(MAP) | BY(VERIFY), false},
        {"rescue", options_have(options, NSCLONE_RESCUE), COPYING | BY(MAP) | BY(VERIFY), false},
        {"salvage", options_have(options, NSCLONE_SALVAGE), BY(RESTORE), false},
        {"drop-metadata", options_have(options, NSCLONE_DROP_METADATA),
         MAKING_IMAGES | WRITING_TARGETS | BY(VERIFY), false},
        {"extents", options_have(options, NSCLONE_EXTENTS), BY(INFO), false},
        {"unreadable", options_have(options, NSCLONE_UNREADABLE), BY(MAP), false},
        {"create", options_have(options, NSCLONE_CREATE), WRITING_TARGETS, false},
        {"holes", options->holes != NSCLONE_HOLES_ZERO, WRITING_TARGETS, false},
        {"allow-block-size", options_have(options, NSCLONE_ALLOW_BLOCK_SIZE), WRITING_TARGETS, false},
        {"live", options_have(options, NSCLONE_LIVE), COPYING, false},
        {"delta", options_have(options, NSCLONE_DELTA), WRITING_TARGETS, false},
        {"fit", options_have(options, NSCLONE_FIT), WRITING_TARGETS, false},
        {"partition", options->partition != 0, BY(RESTORE), false},
        {"rsh", options->rsh != NULL, BY(MIGRATE), false},
        {"remote-nsclone", options->remote_nsclone != NULL, BY(MIGRATE), false},
        {"timeout", options->timeout_ms != 0, BY(MIGRATE) | BY(RECEIVE) | USING_STORES, false},
        {"full-every", options->full_every != 0, BY(BACKUP), false},
        {"keep-last", options->keep_last != 0, PRUNING, false},
        {"keep-daily", options->keep_daily != 0, PRUNING, false},
        {"keep-weekly", options->keep_weekly != 0, PRUNING, false},
        {"keep-monthly", options->keep_monthly != 0, PRUNING, false},
        {"keep-hourly", options->keep_hourly != 0, PRUNING, false},
        {"keep-yearly", options->keep_yearly != 0, PRUNING, false},
        {"keep-within", options->keep_within_seconds != 0, PRUNING, false},
        {"merge", options_have(options, NSCLONE_MERGE), PRUNING, false},
        {"adopt", options_have(options, NSCLONE_ADOPT), BY(BACKUP), false},
        {"track", options_have(options, NSCLONE_TRACK), BY(BACKUP), false},
        {"check-every", options_have(options, NSCLONE_CHECK_EVERY), BY(BACKUP), false},
        {"stop", options_have(options, NSCLONE_STOP), BY(TRACK), false},
        {"at", options->at != NULL, BY(RESTORE), false},
        {"metrics", options->metrics != NULL, BY(BACKUP), false},
    };
    const uint32_t this_verb = UINT32_C(1) << verb;

    /* A program that was built for 1.0 may pass one struct to all its jobs, and has to keep working. */
    const bool is_strict = options->size > SIZE_OF_1_0;

    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        const bool is_stray = rows[i].is_given && (rows[i].verbs & this_verb) == 0;
        const bool is_harmful = rows[i].is_safeguard && (this_verb & VERBS_THAT_WRITE) != 0;

        if (is_stray && (is_strict || is_harmful))
            return fail(error, NSCLONE_USAGE, "--%s does not apply to %s", rows[i].name,
                        library_verbs[verb].name);
    }
    if (options_have(options, NSCLONE_SALVAGE) && verb != VERB_RESTORE && (this_verb & READING_CHAINS) != 0)
        return fail(error, NSCLONE_USAGE, "only a restore can salvage");
    return true;
}

static bool check_values(const struct nsclone_options *options, struct error *error)
{
    if ((options->flags & ~(uint64_t)KNOWN_FLAGS) != 0 || options->map > NSCLONE_MAP_FULL ||
        options->io > NSCLONE_IO_SYNC || options->holes > NSCLONE_HOLES_KEEP || options->reserved != 0 ||
        options->reserved_2 != 0)
        return fail(error, NSCLONE_USAGE, UNKNOWN_OPTION);
    if (!options_have(options, NSCLONE_LIVE) && (options->on_pause != NULL || options->on_resume != NULL ||
                                                 options->max_pause_ms != 0 || options->freeze_limit_ms != 0))
        return fail(error, NSCLONE_USAGE,
                    "--on-pause, --on-resume, --max-pause and --freeze-limit need --live");
    if (!options_have(options, NSCLONE_LIVE) && options_have(options, NSCLONE_FINAL))
        return fail(error, NSCLONE_USAGE, "--final needs --live");
    if (!options_have(options, NSCLONE_LIVE) && options_have(options, NSCLONE_THROTTLE))
        return fail(error, NSCLONE_USAGE, "--throttle needs --live");
    if (!options_have(options, NSCLONE_LIVE) && !options_have(options, NSCLONE_TRACK) &&
        options_have(options, NSCLONE_UNSHARED))
        return fail(error, NSCLONE_USAGE, "--unshared needs --live or --track");
    if (!options_have(options, NSCLONE_TRACK) && options->reread_every_seconds != 0)
        return fail(error, NSCLONE_USAGE, "--reread-every needs --track");
    if (options->state_dir != NULL && (options->state_dir[0] == '\0' || name_is_remote(options->state_dir)))
        return fail(error, NSCLONE_USAGE, "--state-dir takes a local directory");
    if (options_have(options, NSCLONE_LIVE) && options_have(options, NSCLONE_RESCUE))
        return fail(error, NSCLONE_USAGE,
                    "--rescue does not go with --live; take a failing drive out of use first");
    if (options_have(options, NSCLONE_FIT) && options->partition != 0)
        return fail(error, NSCLONE_USAGE, "--fit is for a whole disk, and does not go with --partition");
    if (options->level > NSCLONE_LEVEL_MAX && options->level != NSCLONE_LEVEL_FAST &&
        options->level != NSCLONE_LEVEL_NONE)
        return fail(error, NSCLONE_USAGE, "level %u is above %d", options->level, NSCLONE_LEVEL_MAX);
    if (options->threads > NSCLONE_THREADS_MAX)
        return fail(error, NSCLONE_USAGE, "%u threads are more than %d", options->threads,
                    NSCLONE_THREADS_MAX);
    return true;
}

bool options_adopt(struct nsclone_options *ours, const struct nsclone_options *theirs, enum library_verb verb,
                   struct error *error)
{
    *ours = (struct nsclone_options){0};
    if (theirs == NULL)
        return true;
    if (theirs->size < SIZE_MIN || theirs->size > SIZE_MOST || theirs->size % sizeof(uint32_t) != 0)
        return fail(error, NSCLONE_USAGE, "the options were not set up with NSCLONE_OPTIONS_INIT");

    const size_t known_bytes = min_u64(theirs->size, sizeof *ours);

    if (!is_zero((const uint8_t *)theirs + known_bytes, theirs->size - known_bytes))
        return fail(error, NSCLONE_USAGE, UNKNOWN_OPTION);
    memcpy(ours, theirs, known_bytes);
    return check_values(ours, error) && check_verb(ours, verb, error);
}
