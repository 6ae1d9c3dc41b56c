/* What the command reads from people and shows them. */
#include "support.h"

#include "base/moment.h"
#include "base/text.h"

#undef COUNT_OF
#undef PRINTF_LIKE
#include "cli/text.h"

static void sizes_are_read_as_util_linux_reads_them(void **state)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } sizes[] = {{"512", 512},        {"10G", 10 * GIB},          {"10GiB", 10 * GIB},
                 {"10gib", 10 * GIB}, {"10GB", 10000000000},      {"10gb", 10000000000},
                 {"1k", KIB},         {"1.5M", 1536 * KIB},       {"0.1MB", 100000},
                 {"0x100", 256},      {"15E", UINT64_C(15) << 60}};
    static const char *const wrong[] = {
        "", "G", "-1", "1.5", "1X", "1GiBs", "1 G", "16E", "99999999999999999999", "1e3", "1Gi"};
    uint64_t bytes = 0;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        context("%s", sizes[i].text);
        expect(parse_size(sizes[i].text, &bytes) && bytes == sizes[i].bytes);
    }
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        context("%s", wrong[i]);
        expect(!parse_size(wrong[i], &bytes));
    }
}

static void durations_are_read_as_restic_reads_them(void **state)
{
    static const struct {
        const char *text;
        uint64_t hours;
    } durations[] = {{"36h", 36}, {"48H", 48},   {"7d", 168},      {"1.5d", 36},      {"2 weeks", 336},
                     {"1m", 744}, {"120min", 2}, {"1y1m2d", 9576}, {" 1 day 2h ", 26}};
    static const char *const wrong[] = {"",    "7",    "d",     "0d",    "-1d",  "1x",
                                        "1ms", "1e3d", "1d,2h", "1..5d", "0x10d"};
    uint64_t seconds = 0;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(durations); i++) {
        context("%s", durations[i].text);
        expect(parse_period(durations[i].text, &seconds) && seconds == durations[i].hours * 3600);
    }
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        context("%s", wrong[i]);
        expect(!parse_period(wrong[i], &seconds));
    }
}

/* The zone is an hour ahead of UTC, and two from 29 March to 25 October 2026. */
static void times_are_read_as_people_type_them(void **state)
{
    static const char *const moments[][2] = {
        {"2026-03-02", "2026-03-02T22:59:59Z"},
        {"2026/3/2", "2026-03-02T22:59:59Z"},
        {"20260302", "2026-03-02T22:59:59Z"},
        {"2026-03-02 UTC", "2026-03-02T23:59:59Z"},
        {"2026-03-29", "2026-03-29T21:59:59Z"},
        {" 2026-03-02  9:05 ", "2026-03-02T08:05:59Z"},
        {"2026-07-02T12:00:01", "2026-07-02T10:00:01Z"},
        {"2026-03-02t12:00:01.75z", "2026-03-02T12:00:01Z"},
        {"2026-03-02 12:00:01 -0530", "2026-03-02T17:30:01Z"},
        {"2026-10-25T02:30:00+02:00", "2026-10-25T00:30:00Z"},
        {"20260302T120001Z", "2026-03-02T12:00:01Z"},
        {"2024-02-29 00:00:00+01", "2024-02-28T23:00:00Z"},
    };
    static const char *const wrong[] = {
        "",          "02/03/2026",       "2.3.2026",           "26-03-02",
        "2026-03",   "2026-02-30",       "2026-00-10",         "2026-03-02 24:00",
        "yesterday", "2026-03-02 12",    "2026-03-02 1:00 pm", "2026-03-02 12:00 CET",
        "12:00",     "2026-03-29 02:30", "2026-10-25 02:30",   "2026-03-02-12"};
    struct error error;
    uint64_t seconds = 0;

    (void)state;
    setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3", 1);
    for (size_t i = 0; i < COUNT_OF(moments); i++) {
        context("%s", moments[i][0]);
        expect(parse_moment(moments[i][0], &seconds, &error));
        assert_string_equal(text_time(seconds).s, moments[i][1]);
    }
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        context("%s", wrong[i]);
        expect(!parse_moment(wrong[i], &seconds, &error) && error.status == NSCLONE_USAGE);
    }
}

static void expect_escaped(const char *given, bool for_terminal, const char *wanted)
{
    char *got = escaped(given, for_terminal);

    assert_string_equal(got, wanted);
    free(got);
}

static void text_stays_text(void **state)
{
    (void)state;
    expect_escaped("caf\xc3\xa9 \xf0\x9f\x92\xbe", true, "caf\xc3\xa9 \xf0\x9f\x92\xbe");
    expect_escaped("\033[2J\n\xc2\x9b", true, "\\x1b[2J\\x0a\\xc2\\x9b");
    expect_escaped("a\n\xff\xc0\x80\xed\xa0\x80\xe2\x82", false,
                   "a\n\\xff\\xc0\\x80\\xed\\xa0\\x80\\xe2\\x82");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_as_util_linux_reads_them),
        cmocka_unit_test(durations_are_read_as_restic_reads_them),
        cmocka_unit_test(times_are_read_as_people_type_them),
        cmocka_unit_test(text_stays_text),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
