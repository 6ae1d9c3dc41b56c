#include "cli/cli.h"

#include <string.h>

static enum nsclone_status run(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_list(invocation->operands[0], &invocation->options, report);
}

/* An image's facts follow its path, so they are looked up from there. */
static const struct nsclone_fact *member(const struct nsclone_report *report, size_t index, const char *name)
{
    while (strcmp(strrchr(nsclone_report_fact(report, index)->key, '.') + 1, name) != 0)
        index++;
    return nsclone_report_fact(report, index);
}

static void show(const struct invocation *invocation, const struct nsclone_report *report)
{
    const struct nsclone_fact *fact = NULL;

    (void)invocation;
    printf("%-20s  %-11s  %10s  %-12s  %s\n", "created", "kind", "size", "state", "path");
    for (size_t i = 0; (fact = nsclone_report_fact(report, i)) != NULL; i++) {
        if (strrchr(fact->key, '.') == NULL || strcmp(strrchr(fact->key, '.'), ".path") != 0)
            continue;
        printf("%-20s  %-11s  %10s  %-12s  ", member(report, i, "created")->text,
               member(report, i, "kind")->text, size_words(member(report, i, "image_bytes")->number).s,
               member(report, i, "state")->text);
        print_text(stdout, fact->text);
        putchar('\n');
    }
}

const struct verb verb_list = {
    .name = "list",
    .operands = {"DIR"},
    .purpose = "Show the images in a folder, oldest first.",
    .example = "list /backup/db",
    .options = TAKES_KEYS,
    .run = run,
    .show = show,
};
