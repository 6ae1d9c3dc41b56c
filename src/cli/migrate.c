#include "cli/cli.h"

static enum nsclone_status run(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_migrate(invocation->operands[0], invocation->operands[1], &invocation->options, report);
}

static void show(const struct invocation *invocation, const struct nsclone_report *report)
{
    const char *colon = fact_text(report, "host")[0] != '\0' ? ":" : "";

    show_creation(report);
    if (fact_number(report, "dry_run") != 0) {
        say("dry run: would copy %s (%s) onto %s; nothing was written", invocation->operands[0],
            fact_size(report, "size_bytes").s, invocation->operands[1]);
        return;
    }
    say("%s -> %s%s%s: read %s of %s (map %s), wrote %s%s, %.1f s%s", invocation->operands[0],
        fact_text(report, "host"), colon, fact_text(report, "target"), fact_size(report, "read_bytes").s,
        fact_size(report, "size_bytes").s, fact_text(report, "map"), fact_size(report, "written_bytes").s,
        fact_number(report, "verified") != 0 ? ", verified" : "", fact_seconds(report),
        closing_words(report).s);
    if (fact_text(report, "undo")[0] != '\0')
        say("%s is now read-only%s; to undo that, run: %s", invocation->operands[0],
            fact_number(report, "read_only_until_reboot") != 0 ? " until the next boot" : "",
            fact_text(report, "undo"));
}

const struct verb verb_migrate = {
    .name = "migrate",
    .operands = {"SOURCE", "[[USER@]HOST:]TARGET"},
    .purpose = "Copy a disk onto another, here or over ssh.",
    .example = "migrate /dev/nvme0n1 root@host:/dev/nvme1n1",
    .options = TAKES(DELTA) | TAKES(RSH) | TAKES(REMOTE_NSCLONE) | TAKES(TIMEOUT) | TAKES(LEVEL) |
               TAKES(MAP) | TAKES(RESCUE) | TAKES_LIVE | TAKES(FINAL) | TAKES_TARGET | TAKES_ENGINE,
    .run = run,
    .show = show,
};
