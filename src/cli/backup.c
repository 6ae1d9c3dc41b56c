#include "cli/cli.h"

#include <inttypes.h>
#include <string.h>

static enum nsclone_status run(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_backup(invocation->operands[0], invocation->operands[1], &invocation->options, report);
}

static void show_plan(const struct nsclone_report *report)
{
    const struct nsclone_fact *fact = NULL;

    for (size_t i = 0; (fact = nsclone_report_fact(report, i)) != NULL; i++) {
        const char *member = strrchr(fact->key, '.');

        if (strncmp(fact->key, "kept.", 5) != 0 && strncmp(fact->key, "pruned.", 7) != 0)
            continue;
        if (strcmp(member, ".path") == 0)
            printf("would %s ", fact->key[0] == 'k' ? "keep " : "prune");
        print_text(stdout, fact->text);
        printf(strcmp(member, ".path") == 0 ? ": " : "\n");
    }
    fflush(stdout);
}

static void show(const struct invocation *invocation, const struct nsclone_report *report)
{
    if (fact_number(report, "dry_run") != 0) {
        show_plan(report);
        say("dry run: would write %s (%s) and prune %" PRIu64 "; nothing was changed",
            fact_text(report, "image"), fact_text(report, "kind"), fact_number(report, "pruned_count"));
        return;
    }
    say("%s -> %s: %s, read %s (map %s), image %s%s, pruned %" PRIu64 ", %.1f s%s", invocation->operands[0],
        fact_text(report, "image"), fact_text(report, "kind"), fact_size(report, "read_bytes").s,
        fact_text(report, "map"), fact_size(report, "image_bytes").s,
        fact_number(report, "verified") != 0 ? ", verified" : "", fact_number(report, "pruned_count"),
        fact_seconds(report), closing_words(report).s);
}

const struct verb verb_backup = {
    .name = "backup",
    .operands = {"SOURCE", "DIR"},
    .purpose = "Add a full or incremental image to a folder, and prune it.",
    .example = "backup /dev/nvme0n1 /backup/db --live --keep-daily 7 ",
    .options = TAKES_SNAPSHOT | TAKES(FULL_EVERY) | TAKES(KEEP_LAST) | TAKES(KEEP_DAILY) |
               TAKES(KEEP_WEEKLY) | TAKES(KEEP_MONTHLY) | TAKES(EXISTING) | TAKES(METRICS),
    .run = run,
    .show = show,
};
