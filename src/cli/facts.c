/* A report's facts, for people. */
#include "cli/cli.h"

#include <inttypes.h>
#include <string.h>

enum {
    LABEL_COLUMNS = 23
};

uint64_t fact_number(const struct nsclone_report *report, const char *key)
{
    const struct nsclone_fact *fact = nsclone_report_find(report, key);

    return fact != NULL ? fact->number : 0;
}

const char *fact_text(const struct nsclone_report *report, const char *key)
{
    const struct nsclone_fact *fact = nsclone_report_find(report, key);

    return fact != NULL && fact->text != NULL ? fact->text : "";
}

struct words fact_size(const struct nsclone_report *report, const char *key)
{
    return size_words(fact_number(report, key));
}

double fact_seconds(const struct nsclone_report *report)
{
    const struct nsclone_fact *fact = nsclone_report_find(report, "seconds");

    return fact != NULL ? fact->real : 0;
}

static int print_key(const char *key, size_t length)
{
    for (size_t i = 0; i < length; i++)
        putchar(key[i] == '_' ? ' ' : key[i]);
    return (int)length;
}

/* An array's object gets a heading, and its facts are indented. */
static void print_fact(const struct nsclone_fact *fact)
{
    const char *last_dot = strrchr(fact->key, '.');
    const char *key = last_dot != NULL ? last_dot + 1 : fact->key;
    const char *unit = strstr(key, "_bytes");

    if (last_dot != NULL && strcmp(key, "index") == 0) {
        print_key(fact->key, strcspn(fact->key, ".") - 1);
        printf(" %" PRIu64 ":\n", fact->number);
        return;
    }

    int width = last_dot != NULL ? printf("  ") : 0;

    width += print_key(key, unit != NULL ? (size_t)(unit - key) : strlen(key));
    if (strcmp(key, "image_bytes") == 0)
        width += printf(" size");
    printf(":%*s", width < LABEL_COLUMNS ? LABEL_COLUMNS - width : 1, "");
    if (fact->type == NSCLONE_TEXT)
        print_text(stdout, fact->text);
    else if (fact->type == NSCLONE_BOOLEAN)
        printf("%s", fact->number != 0 ? "yes" : "no");
    else if (unit != NULL && fact->number >= 1024)
        printf("%s (%" PRIu64 " bytes)", size_words(fact->number).s, fact->number);
    else
        printf("%" PRIu64 "%s", fact->number, unit != NULL ? " bytes" : "");
    putchar('\n');
}

void print_facts(const struct invocation *invocation, const struct nsclone_report *report)
{
    const struct nsclone_fact *fact = NULL;

    (void)invocation;
    for (size_t i = 0; (fact = nsclone_report_fact(report, i)) != NULL; i++) {
        if (fact->type != NSCLONE_REAL)
            print_fact(fact);
    }
}

void show_creation(const struct nsclone_report *report)
{
    if (nsclone_report_find(report, "lba_format") == NULL)
        return;

    if (fact_number(report, "dry_run") == 0) {
        say("created %s: %s with a capacity of %s, in format %" PRIu64, fact_text(report, "target"),
            fact_size(report, "namespace_size_bytes").s, fact_size(report, "namespace_capacity_bytes").s,
            fact_number(report, "lba_format"));
        print_text(stdout, fact_text(report, "target"));
        putchar('\n');
        return;
    }
    printf("format:   %" PRIu64 ": %s\n", fact_number(report, "lba_format"),
           fact_text(report, "lba_format_reason"));
    printf("size:     %s: %s\n", fact_size(report, "namespace_size_bytes").s,
           fact_text(report, "namespace_size_reason"));
    printf("capacity: %s: %s\n", fact_size(report, "namespace_capacity_bytes").s,
           fact_text(report, "namespace_capacity_reason"));
}

struct words closing_words(const struct nsclone_report *report)
{
    const struct nsclone_fact *pause = nsclone_report_find(report, "pause_ms");
    struct words words = {""};

    if (pause != NULL)
        snprintf(words.s, sizeof words.s, "; %" PRIu64 " passes, paused %.0f ms (tracker %s)%s",
                 fact_number(report, "passes"), pause->real, fact_text(report, "tracker"),
                 fact_number(report, "source_read_only") != 0
                     ? ""
                     : "; writes made after the pause are only on the source");
    if (fact_text(report, "advice")[0] != '\0')
        snprintf(strchr(words.s, '\0'), sizeof words.s - strlen(words.s), "; %s",
                 fact_text(report, "advice"));
    return words;
}
