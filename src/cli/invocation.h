/* What the user typed. options.c fills it in, and says how to add an option. */
#pragma once

#include <nsclone.h>

/* In the order of --help. */
enum option_id {
    OPTION_LEVEL,
    OPTION_PACKED,
    OPTION_PARENT,
    OPTION_FIT,
    OPTION_PARTITION,
    OPTION_DELTA,
    OPTION_RSH,
    OPTION_REMOTE_NSCLONE,
    OPTION_TIMEOUT,
    OPTION_ALLOW,
    OPTION_LIVE,
    OPTION_MAX_PAUSE,
    OPTION_THROTTLE,
    OPTION_UNSHARED,
    OPTION_FREEZE_LIMIT,
    OPTION_ON_PAUSE,
    OPTION_ON_RESUME,
    OPTION_FINAL,
    OPTION_TRACK,
    OPTION_REREAD_EVERY,
    OPTION_STOP,
    OPTION_MERGE,
    OPTION_FULL_EVERY,
    OPTION_KEEP_LAST,
    OPTION_KEEP_WITHIN,
    OPTION_KEEP_HOURLY,
    OPTION_KEEP_DAILY,
    OPTION_KEEP_WEEKLY,
    OPTION_KEEP_MONTHLY,
    OPTION_KEEP_YEARLY,
    OPTION_CHECK_EVERY,
    OPTION_EXISTING,
    OPTION_ADOPT,
    OPTION_STATE_DIR,
    OPTION_AT,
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
    OPTION_PROGRESS, /* every verb takes the options from here on */
    OPTION_JSON,
    OPTION_QUIET,
    OPTION_VERBOSE,
    OPTION_HELP,
    OPTION_COUNT
};

/* The set of options that a verb takes has one bit for each. */
#define TAKES(name) (UINT64_C(1) << OPTION_##name)
_Static_assert(OPTION_PROGRESS <= 64, "a set of options must fit a uint64_t");

enum {
    OPERANDS_MAX = 2,
    REPEATS_MAX = 256
};

struct invocation {
    const struct verb *verb;
    const char *operands[OPERANDS_MAX];
    const char *against;
    bool given[OPTION_COUNT]; /* on the command line */
    struct nsclone_options options;
    const char *lists[OPTION_COUNT][REPEATS_MAX + 1]; /* the values of each repeatable option */
    char usage_error[512];                            /* the message for the first usage error, or "" */
};

static inline bool is_given(const struct invocation *invocation, enum option_id id)
{
    return invocation->given[id];
}
