/* Which backups stay. That depends on nothing but the arguments and the time zone. */
#pragma once

#include "backup/health.h"

/* From the shortest to the longest. */
enum period {
    PERIOD_HOUR,
    PERIOD_DAY,
    PERIOD_WEEK,
    PERIOD_MONTH,
    PERIOD_YEAR,
    PERIODS
};

/* What the --keep options keep. If all are 0, every backup stays. */
struct retention_rules {
    uint32_t last;
    uint64_t within_seconds; /* of the newest backup */
    uint32_t periods[PERIODS];
};

bool retention_has_rules(const struct retention_rules *keep);
bool retention_needs_clock(const struct retention_rules *keep);

struct decision {
    const char *reason; /* why the image stays; NULL if it goes */
    bool is_dropped;    /* no rule keeps it, so it stays at most for the sake of other images */
    /* The number, from 1, of the longest period with a rule in which this is the last backup; otherwise 0.
     * Of two neighbours, the one of the higher tier is kept for longer. */
    uint32_t tier;
};

/* The highest tier that the rules give. */
uint32_t retention_top_tier(const struct retention_rules *keep);

/* Gives an array, for free(), with a decision for each entry. The last entry must be a backup. */
struct decision *retention_decide(const struct folder *folder, const struct retention_rules *keep,
                                  struct error *error) MUST_CHECK;
