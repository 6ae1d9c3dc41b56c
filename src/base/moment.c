#include "base/moment.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>
#include <time.h>

#define DIGITS "0123456789"
#define BLANKS " \t"

enum {
    HOUR_SECONDS = 3600,
    DAY_SECONDS = 24 * HOUR_SECONDS,
    ZONE_HOURS_MAX = 23,
};

struct moment {
    struct tm fields;
    bool has_time;
    bool has_zone;
    int zone_seconds; /* east of UTC */
};

/* Each take function moves *cursor past what it has recognised. */

static bool take_number(const char **cursor, size_t least_digits, size_t most_digits, int most, int *number)
{
    size_t digits = 0;

    for (*number = 0; digits < most_digits && isdigit((unsigned char)**cursor); digits++)
        *number = 10 * *number + (*(*cursor)++ - '0');
    return digits >= least_digits && *number <= most;
}

static bool take_one_of(const char **cursor, const char *letters)
{
    const bool is_there = **cursor != '\0' && strchr(letters, **cursor) != NULL;

    *cursor += is_there;
    return is_there;
}

/* The year comes first, so the order of the rest is beyond doubt. */
static bool take_date(const char **cursor, struct tm *fields)
{
    if (!take_number(cursor, 4, 4, 9999, &fields->tm_year))
        return false;

    const bool is_separated = take_one_of(cursor, "-/");
    const size_t least_digits = is_separated ? 1 : 2;

    if (!take_number(cursor, least_digits, 2, 12, &fields->tm_mon) ||
        (is_separated && !take_one_of(cursor, "-/")) ||
        !take_number(cursor, least_digits, 2, 31, &fields->tm_mday))
        return false;
    fields->tm_year -= 1900;
    fields->tm_mon -= 1;
    return true;
}

/* "12:00", "12:00:00.5", or "120000" as in a backup's name. */
static bool take_time(const char **cursor, struct tm *fields)
{
    const bool is_separated = strspn(*cursor, DIGITS) <= 2;

    if (!take_number(cursor, is_separated ? 1 : 2, 2, 23, &fields->tm_hour) ||
        (is_separated && !take_one_of(cursor, ":")) || !take_number(cursor, 2, 2, 59, &fields->tm_min))
        return false;
    if (is_separated ? !take_one_of(cursor, ":") : !isdigit((unsigned char)**cursor))
        return true;
    if (!take_number(cursor, 2, 2, 60, &fields->tm_sec))
        return false;
    if (fields->tm_sec == 60)
        fields->tm_sec = 59;
    if (take_one_of(cursor, ".,"))
        *cursor += strspn(*cursor, DIGITS);
    return true;
}

static bool take_zone(const char **cursor, struct moment *moment)
{
    const int sign = **cursor == '-' ? -1 : 1;
    int hours = 0;
    int minutes = 0;

    moment->has_zone = true;
    if (strncasecmp(*cursor, "UTC", 3) == 0 || strncasecmp(*cursor, "GMT", 3) == 0) {
        *cursor += 3;
        return true;
    }
    if (take_one_of(cursor, "Zz"))
        return true;
    if (!moment->has_time || !take_one_of(cursor, "+-") || !take_number(cursor, 2, 2, ZONE_HOURS_MAX, &hours))
        return false;
    if ((take_one_of(cursor, ":") || isdigit((unsigned char)**cursor)) &&
        !take_number(cursor, 2, 2, 59, &minutes))
        return false;
    moment->zone_seconds = sign * (hours * HOUR_SECONDS + minutes * 60);
    return true;
}

static bool take_moment(const char *text, struct moment *moment)
{
    const char *cursor = text + strspn(text, BLANKS);

    *moment = (struct moment){.fields = {.tm_hour = 23, .tm_min = 59, .tm_sec = 59}};
    if (!take_date(&cursor, &moment->fields))
        return false;

    const size_t gap = strspn(cursor, BLANKS);

    cursor += gap;
    moment->has_time = take_one_of(&cursor, "Tt_") || (gap > 0 && isdigit((unsigned char)*cursor));
    if (moment->has_time && !take_time(&cursor, &moment->fields))
        return false;
    cursor += strspn(cursor, BLANKS);
    if (*cursor != '\0' && !take_zone(&cursor, moment))
        return false;
    return cursor[strspn(cursor, BLANKS)] == '\0';
}

static bool shows_the_same(const struct tm *a, const struct tm *b)
{
    return a->tm_year == b->tm_year && a->tm_mon == b->tm_mon && a->tm_mday == b->tm_mday &&
           a->tm_hour == b->tm_hour && a->tm_min == b->tm_min;
}

/* Finds the moments at which the local clock shows what UTC shows at `as_utc`, and gives their number. Around
 * a change of the zone's offset there may be none, or two. *latest is the last of them. */
static int find_local(const struct tm *fields, time_t as_utc, time_t *latest)
{
    int count = 0;

    tzset();
    for (time_t nearby = as_utc - DAY_SECONDS; nearby <= as_utc + DAY_SECONDS;
         nearby += (time_t)2 * DAY_SECONDS) {
        struct tm local;

        if (localtime_r(&nearby, &local) == NULL)
            continue;

        const time_t moment = as_utc - local.tm_gmtoff;

        if (localtime_r(&moment, &local) != NULL && shows_the_same(&local, fields) &&
            (count == 0 || moment != *latest)) {
            *latest = moment;
            count++;
        }
    }
    return count;
}

bool parse_moment(const char *text, uint64_t *seconds, struct error *error)
{
    struct moment moment;

    if (!take_moment(text, &moment))
        return fail(error, NSCLONE_USAGE,
                    "--at takes a date with the year first, such as 2026-03-02, '2026-03-02 12:00' or "
                    "2026-03-02T12:00:00+01:00, not '%s'",
                    text);

    struct tm normalised = moment.fields;
    const time_t as_utc = timegm(&normalised);
    time_t result = as_utc - moment.zone_seconds;
    const int count = moment.has_zone ? 1 : find_local(&moment.fields, as_utc, &result);

    if (!shows_the_same(&normalised, &moment.fields))
        return fail(error, NSCLONE_USAGE, "--at: the calendar has no day '%s'", text);
    if (count != 1 && (moment.has_time || count == 0))
        return fail(error, NSCLONE_USAGE,
                    "--at: the local clock %s '%s' when it was changed; add a zone, such as +01:00",
                    count == 0 ? "skipped" : "showed twice", text);
    *seconds = result > 0 ? (uint64_t)result : 0;
    return true;
}
