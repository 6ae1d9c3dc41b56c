#include "cli/facts.h"

#include <inttypes.h>
#include <string.h>

enum {
    LABEL_COLUMNS = 23,
    WORD_INDENT = 4
};

uint64_t fact_number(const struct nsclone_report *report, const char *key)
{
    const struct nsclone_fact *fact = nsclone_report_find(report, key);

    return fact != NULL ? fact->number : 0;
}

bool fact_is_true(const struct nsclone_report *report, const char *key)
{
    return fact_number(report, key) != 0;
}

const char *fact_text(const struct nsclone_report *report, const char *key)
{
    const struct nsclone_fact *fact = nsclone_report_find(report, key);

    return fact != NULL && fact->text != NULL ? fact->text : "";
}

struct phrase fact_size(const struct nsclone_report *report, const char *key)
{
    return human_size(fact_number(report, key));
}

double fact_seconds(const struct nsclone_report *report)
{
    const struct nsclone_fact *fact = nsclone_report_find(report, "seconds");

    return fact != NULL ? fact->real : 0;
}

struct phrase row_key(const char *array, uint64_t row, const char *name)
{
    struct phrase key;

    snprintf(key.s, sizeof key.s, "%s.%" PRIu64 ".%s", array, row, name);
    return key;
}

const char *fact_name(const struct nsclone_fact *fact)
{
    const char *last_dot = strrchr(fact->key, '.');

    return last_dot != NULL ? last_dot + 1 : fact->key;
}

static int print_key(const char *key, size_t length)
{
    for (size_t i = 0; i < length; i++)
        putchar(key[i] == '_' ? ' ' : key[i]);
    return (int)length;
}

/* One long word, such as a digest, cannot be wrapped, and needs nearly a whole line. */
static void print_value(const char *text, size_t column)
{
    const bool is_one_word = strchr(text, ' ') == NULL;

    print_wrapped(stdout, text, column, is_one_word ? WORD_INDENT : column);
}

/* An object in an array gets a heading from its index, such as "format 2:", and its facts are indented. */
static void print_fact(const struct nsclone_fact *fact)
{
    const bool in_array = strchr(fact->key, '.') != NULL;
    const char *key = fact_name(fact);
    const char *unit = strstr(key, "_bytes");

    if (in_array && strcmp(key, "index") == 0) {
        print_key(fact->key, strcspn(fact->key, ".") - 1);
        printf(" %" PRIu64 ":\n", fact->number);
        return;
    }

    int width = printf("%s", in_array ? "  " : "");

    width += print_key(key, unit != NULL ? (size_t)(unit - key) : strlen(key));
    if (strcmp(key, "image_bytes") == 0)
        width += printf(" size");
    width += printf(":%*s", width < LABEL_COLUMNS ? LABEL_COLUMNS - width : 1, "");
    if (fact->type == NSCLONE_TEXT)
        print_value(fact->text, (size_t)width);
    else if (fact->type == NSCLONE_BOOLEAN)
        printf("%s", fact->number != 0 ? "yes" : "no");
    else if (unit != NULL && fact->number >= 1024)
        printf("%s (%" PRIu64 " bytes)", human_size(fact->number).s, fact->number);
    else
        printf("%" PRIu64 "%s", fact->number, unit != NULL ? " bytes" : "");
    putchar('\n');
}

void print_facts(const struct nsclone_report *report)
{
    for (size_t i = 0; nsclone_report_fact(report, i) != NULL; i++) {
        if (nsclone_report_fact(report, i)->type != NSCLONE_REAL)
            print_fact(nsclone_report_fact(report, i));
    }
}
