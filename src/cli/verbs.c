#include "cli/verbs.h"

#include "cli/console.h"
#include "cli/facts.h"
#include "cli/tables.h"

#include <inttypes.h>
#include <string.h>

#define TAKES_ENGINE (TAKES(IO) | TAKES(THREADS) | TAKES(RATE))
#define TAKES_TARGET                                                                                         \
    (TAKES(CREATE) | TAKES(SIZE) | TAKES(CAPACITY) | TAKES(LBA_FORMAT) | TAKES(DROP_METADATA) | TAKES(FIT) | \
     TAKES(DELTA) | TAKES(HOLES) | TAKES(ALLOW_BLOCK_SIZE) | TAKES(VERIFY) | TAKES(DRY_RUN) | TAKES(FORCE))
#define TAKES_LIVE                                                                              \
    (TAKES(LIVE) | TAKES(MAX_PAUSE) | TAKES(THROTTLE) | TAKES(UNSHARED) | TAKES(FREEZE_LIMIT) | \
     TAKES(ON_PAUSE) | TAKES(ON_RESUME))
#define TAKES_STORE (TAKES(IDENTITY) | TAKES(PASSPHRASE_FILE) | TAKES(TIMEOUT))
#define TAKES_RETENTION                                                                                    \
    (TAKES(KEEP_LAST) | TAKES(KEEP_WITHIN) | TAKES(KEEP_HOURLY) | TAKES(KEEP_DAILY) | TAKES(KEEP_WEEKLY) | \
     TAKES(KEEP_MONTHLY) | TAKES(KEEP_YEARLY) | TAKES(MERGE) | TAKES(STATE_DIR))
#define TAKES_NEW_IMAGE                                                                       \
    (TAKES(LEVEL) | TAKES(PACKED) | TAKES(RECIPIENT) | TAKES(RECIPIENTS_FILE) | TAKES_STORE | \
     TAKES(DROP_METADATA) | TAKES(FORCE))
#define TAKES_SNAPSHOT                                                                            \
    (TAKES_NEW_IMAGE | TAKES_LIVE | TAKES(RESCUE) | TAKES(VERIFY) | TAKES(DRY_RUN) | TAKES(MAP) | \
     TAKES_ENGINE)

static void show_facts(const struct invocation *invocation, const struct nsclone_report *report)
{
    (void)invocation;
    print_facts(report);
}

static void show_choice(const char *label, struct phrase value, const char *reason)
{
    const size_t indent = (size_t)printf("%-10s", label);

    print_wrapped(stdout, reason, indent + (size_t)printf("%s: ", value.s), indent);
    putchar('\n');
}

/* After --create, prints the new device on stdout, or the plan of a dry run. */
static void show_creation(const struct nsclone_report *report)
{
    struct phrase format;

    if (nsclone_report_find(report, "lba_format") == NULL)
        return;
    if (!fact_is_true(report, "dry_run")) {
        say("created %s: %s with a capacity of %s, in format %" PRIu64, fact_text(report, "target"),
            fact_size(report, "namespace_size_bytes").s, fact_size(report, "namespace_capacity_bytes").s,
            fact_number(report, "lba_format"));
        print_text(stdout, fact_text(report, "target"));
        putchar('\n');
        return;
    }
    snprintf(format.s, sizeof format.s, "%" PRIu64, fact_number(report, "lba_format"));
    show_choice("format:", format, fact_text(report, "lba_format_reason"));
    show_choice("size:", fact_size(report, "namespace_size_bytes"),
                fact_text(report, "namespace_size_reason"));
    show_choice("capacity:", fact_size(report, "namespace_capacity_bytes"),
                fact_text(report, "namespace_capacity_reason"));
}

/* The end of a summary: how the pause of a live copy went, and any advice. */
static struct phrase summary_suffix(const struct nsclone_report *report)
{
    const struct nsclone_fact *pause = nsclone_report_find(report, "pause_ms");
    const struct nsclone_fact *throttled = nsclone_report_find(report, "throttled_ms");
    char throttling[48] = "";
    struct phrase suffix = {""};

    if (throttled != NULL)
        snprintf(throttling, sizeof throttling, "throttled %.1f s, ", throttled->real / 1000);
    if (pause != NULL)
        snprintf(suffix.s, sizeof suffix.s, "; %" PRIu64 " passes, %spaused %.0f ms (tracker %s)%s",
                 fact_number(report, "passes"), throttling, pause->real, fact_text(report, "tracker"),
                 fact_is_true(report, "source_read_only")
                     ? ""
                     : "; writes made after the pause are only on the source");
    if (fact_text(report, "advice")[0] != '\0')
        snprintf(strchr(suffix.s, '\0'), sizeof suffix.s - strlen(suffix.s), "; %s",
                 fact_text(report, "advice"));
    return suffix;
}

static enum nsclone_status run_probe(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_probe(invocation->operands[0], &invocation->options, report);
}

static void show_probe(const struct invocation *invocation, const struct nsclone_report *report)
{
    if (invocation->operands[0] != NULL)
        print_facts(report);
    else
        print_disks(report);
}

const struct verb verb_probe = {
    .name = "probe",
    .operands = {"DEVICE"},
    .has_optional_operand = true,
    .purpose = "List the disks, or show what one is, and which map and I/O path it gets.",
    .example = "probe /dev/nvme0n1",
    .options = TAKES(MAP) | TAKES(IO),
    .run = run_probe,
    .show = show_probe,
    .json_array = "disks",
    .lists_only_without_operand = true,
};

static enum nsclone_status run_map(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_map(invocation->operands[0], &invocation->options, report);
}

static void show_map(const struct invocation *invocation, const struct nsclone_report *report)
{
    if (!is_given(invocation, OPTION_UNREADABLE))
        say("%s has %s of data in %s (map %s)", invocation->operands[0], fact_size(report, "data_bytes").s,
            fact_size(report, "size_bytes").s, fact_text(report, "map"));
}

const struct verb verb_map = {
    .name = "map",
    .operands = {"SOURCE"},
    .purpose = "Show where the data lies.",
    .example = "map /dev/nvme0n1",
    .options = TAKES(UNREADABLE) | TAKES(RESCUE) | TAKES(MAP) | TAKES_ENGINE,
    .run = run_map,
    .show = show_map,
    .lists_extents = true,
};

static enum nsclone_status run_snapshot(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_snapshot(invocation->operands[0], invocation->operands[1], &invocation->options, report);
}

static void show_snapshot(const struct invocation *invocation, const struct nsclone_report *report)
{
    if (fact_is_true(report, "dry_run")) {
        say("dry run: would read %s (%s; map %s, io %s) into %s; nothing was written",
            invocation->operands[0], fact_size(report, "size_bytes").s, fact_text(report, "map"),
            fact_text(report, "io"), invocation->operands[1]);
        return;
    }
    say("%s -> %s: read %s of %s (map %s, io %s), image %s%s, %.1f s%s", invocation->operands[0],
        invocation->operands[1], fact_size(report, "read_bytes").s, fact_size(report, "size_bytes").s,
        fact_text(report, "map"), fact_text(report, "io"), fact_size(report, "image_bytes").s,
        fact_is_true(report, "verified") ? ", verified" : "", fact_seconds(report), summary_suffix(report).s);
}

const struct verb verb_snapshot = {
    .name = "snapshot",
    .operands = {"SOURCE", "IMAGE|-"},
    .purpose = "Write an image of what is allocated.",
    .example = "snapshot /dev/nvme0n1 img.zst",
    .options = TAKES_SNAPSHOT | TAKES(PARENT),
    .run = run_snapshot,
    .show = show_snapshot,
    .writes_image = true,
};

static enum nsclone_status run_restore(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_restore(invocation->operands[0], invocation->operands[1], &invocation->options, report);
}

/* "64.0 MiB", or "the 64.0 MiB of partition 2" */
static struct phrase describe_restored(const struct nsclone_report *report)
{
    struct phrase phrase =
        human_size(fact_number(report, "size_bytes") - fact_number(report, "left_out_bytes"));

    if (fact_number(report, "partition") != 0)
        snprintf(phrase.s, sizeof phrase.s, "the %.40s of partition %" PRIu64,
                 fact_size(report, "partition_bytes").s, fact_number(report, "partition"));
    return phrase;
}

static void show_restore(const struct invocation *invocation, const struct nsclone_report *report)
{
    const bool is_delta = is_given(invocation, OPTION_DELTA);

    show_creation(report);
    if (fact_is_true(report, "dry_run")) {
        say("dry run: would restore %s (%s) onto %s; nothing was written", fact_text(report, "image"),
            describe_restored(report).s, fact_text(report, "target"));
        return;
    }
    say("%s -> %s: restored %s %s %s of data (io %s)%s, %.1f s", fact_text(report, "image"),
        fact_text(report, "target"), describe_restored(report).s, is_delta ? "by writing" : "with",
        fact_size(report, "data_bytes").s, fact_text(report, "io"),
        fact_is_true(report, "verified") ? ", verified" : "", fact_seconds(report));
}

const struct verb verb_restore = {
    .name = "restore",
    .operands = {"IMAGE|DIR|-", "TARGET"},
    .purpose = "Make a device or a file read as the image's source did.",
    .example = "restore img.zst /dev/nvme1n1",
    .options = TAKES(AT) | TAKES(PARTITION) | TAKES(STATE_DIR) | TAKES_TARGET | TAKES(SALVAGE) |
               TAKES(PARENT) | TAKES_STORE | TAKES_ENGINE,
    .run = run_restore,
    .show = show_restore,
};

static enum nsclone_status run_verify(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_verify(invocation->operands[0], invocation->against, &invocation->options, report);
}

static void show_verify(const struct invocation *invocation, const struct nsclone_report *report)
{
    if (fact_number(report, "image_count") != 0) {
        say("all %" PRIu64 " images in %s are intact, %.1f s", fact_number(report, "image_count"),
            invocation->operands[0], fact_seconds(report));
        return;
    }
    say("%s is intact%s%s: %s with %s of data, %.1f s", invocation->operands[0],
        invocation->against != NULL ? " and matches " : "", fact_text(report, "against"),
        fact_size(report, "size_bytes").s, fact_size(report, "data_bytes").s, fact_seconds(report));
}

const struct verb verb_verify = {
    .name = "verify",
    .operands = {"IMAGE|DIR|-"},
    .purpose = "Check every byte of an image and its chain, or of a folder of them.",
    .example = "verify img.zst --against /dev/nvme0n1",
    .options = TAKES(AGAINST) | TAKES(STATE_DIR) | TAKES(PARENT) | TAKES_STORE | TAKES(RESCUE) |
               TAKES(DROP_METADATA) | TAKES(MAP) | TAKES_ENGINE,
    .run = run_verify,
    .show = show_verify,
};

static enum nsclone_status run_info(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_info(invocation->operands[0], &invocation->options, report);
}

const struct verb verb_info = {
    .name = "info",
    .operands = {"IMAGE|-"},
    .purpose = "Describe an image, without checking its data.",
    .example = "info img.zst",
    .options = TAKES(EXTENTS) | TAKES(MAPFILE) | TAKES(PARENT) | TAKES_STORE,
    .run = run_info,
    .show = show_facts,
};

static enum nsclone_status run_migrate(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_migrate(invocation->operands[0], invocation->operands[1], &invocation->options, report);
}

static void show_migrate(const struct invocation *invocation, const struct nsclone_report *report)
{
    const char *colon = fact_text(report, "host")[0] != '\0' ? ":" : "";
    char purpose[MESSAGE_BYTES];

    show_creation(report);
    if (fact_is_true(report, "dry_run")) {
        say("dry run: would copy %s (%s) onto %s; nothing was written", invocation->operands[0],
            fact_size(report, "size_bytes").s, invocation->operands[1]);
        return;
    }
    say("%s -> %s%s%s: read %s of %s (map %s), wrote %s%s, %.1f s%s", invocation->operands[0],
        fact_text(report, "host"), colon, fact_text(report, "target"), fact_size(report, "read_bytes").s,
        fact_size(report, "size_bytes").s, fact_text(report, "map"), fact_size(report, "written_bytes").s,
        fact_is_true(report, "verified") ? ", verified" : "", fact_seconds(report), summary_suffix(report).s);
    if (fact_text(report, "undo")[0] == '\0')
        return;
    snprintf(purpose, sizeof purpose, "%s is now read-only%s; to undo that, run:", invocation->operands[0],
             fact_is_true(report, "read_only_until_reboot") ? " until the next boot" : "");
    say_command(purpose, fact_text(report, "undo"));
}

const struct verb verb_migrate = {
    .name = "migrate",
    .operands = {"SOURCE", "[[USER@]HOST:]TARGET"},
    .purpose = "Copy a disk onto another, here or over ssh.",
    .example = "migrate /dev/nvme0n1 root@host:/dev/nvme1n1",
    .options = TAKES(RSH) | TAKES(REMOTE_NSCLONE) | TAKES(TIMEOUT) | TAKES(LEVEL) | TAKES(MAP) |
               TAKES(RESCUE) | TAKES_LIVE | TAKES(FINAL) | TAKES_TARGET | TAKES_ENGINE,
    .run = run_migrate,
    .show = show_migrate,
};

static enum nsclone_status run_receive(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_receive(&invocation->options, report);
}

/* The sender reports the result. */
static void show_receive(const struct invocation *invocation, const struct nsclone_report *report)
{
    (void)invocation;
    (void)report;
}

const struct verb verb_receive = {
    .name = "receive",
    .purpose = "Be the far end of migrate, which starts it through ssh.",
    .example = "receive --allow /dev/nvme1n1",
    .options = TAKES(ALLOW) | TAKES(THREADS) | TAKES(TIMEOUT),
    .run = run_receive,
    .show = show_receive,
    .talks_on_stdout = true,
};

static enum nsclone_status run_backup(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_backup(invocation->operands[0], invocation->operands[1], &invocation->options, report);
}

/* Each image in the arrays "kept" and "pruned" has two facts: its path, then the reason. */
static void show_prune_plan(const struct nsclone_report *report)
{
    for (size_t i = 0; nsclone_report_fact(report, i) != NULL; i++) {
        const struct nsclone_fact *fact = nsclone_report_fact(report, i);
        const bool kept = strncmp(fact->key, "kept.", 5) == 0;
        char line[MESSAGE_BYTES];

        if ((!kept && strncmp(fact->key, "pruned.", 7) != 0) || strcmp(fact_name(fact), "path") != 0)
            continue;
        snprintf(line, sizeof line, "would %s %s: %s", kept ? "keep " : "prune", fact->text,
                 nsclone_report_fact(report, i + 1)->text);
        print_wrapped(stdout, line, 0, strlen("would "));
        putchar('\n');
    }
    fflush(stdout);
}

static struct phrase describe_pruning(const struct nsclone_report *report)
{
    struct phrase phrase;

    snprintf(phrase.s, sizeof phrase.s, "%" PRIu64, fact_number(report, "pruned_count"));
    if (fact_number(report, "merged_count") + fact_number(report, "waiting_count") > 0)
        snprintf(phrase.s, sizeof phrase.s,
                 "%" PRIu64 " (merged %" PRIu64 ", waiting to be merged %" PRIu64 ")",
                 fact_number(report, "pruned_count"), fact_number(report, "merged_count"),
                 fact_number(report, "waiting_count"));
    return phrase;
}

static void show_backup(const struct invocation *invocation, const struct nsclone_report *report)
{
    if (fact_is_true(report, "dry_run")) {
        show_prune_plan(report);
        say("dry run: would write %s (%s) and prune %s; nothing was changed", fact_text(report, "image"),
            fact_text(report, "kind"), describe_pruning(report).s);
        return;
    }
    say("%s -> %s: %s, read %s (map %s%s), image %s%s, pruned %s, %.1f s%s", invocation->operands[0],
        fact_text(report, "image"), fact_text(report, "kind"), fact_size(report, "read_bytes").s,
        fact_text(report, "map"), fact_is_true(report, "tracked") ? ", tracked" : "",
        fact_size(report, "image_bytes").s, fact_is_true(report, "verified") ? ", verified" : "",
        describe_pruning(report).s, fact_seconds(report), summary_suffix(report).s);
}

const struct verb verb_backup = {
    .name = "backup",
    .operands = {"SOURCE", "DIR"},
    .purpose = "Add a full or incremental image to a folder, and prune it.",
    .example = "backup /dev/nvme0n1 /backup/db --live --track --merge --keep-daily 7",
    .options = TAKES_SNAPSHOT | TAKES_RETENTION | TAKES(TRACK) | TAKES(REREAD_EVERY) | TAKES(FULL_EVERY) |
               TAKES(CHECK_EVERY) | TAKES(EXISTING) | TAKES(ADOPT) | TAKES(METRICS),
    .run = run_backup,
    .show = show_backup,
};

static enum nsclone_status run_list(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_list(invocation->operands[0], &invocation->options, report);
}

static void show_list(const struct invocation *invocation, const struct nsclone_report *report)
{
    (void)invocation;
    print_images(report);
}

const struct verb verb_list = {
    .name = "list",
    .operands = {"DIR"},
    .purpose = "Show the images in a folder, oldest first.",
    .example = "list /backup/db",
    .options = TAKES_STORE | TAKES(STATE_DIR),
    .run = run_list,
    .show = show_list,
    .json_array = "images",
};

static enum nsclone_status run_prune(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_prune(invocation->operands[0], &invocation->options, report);
}

static void show_prune(const struct invocation *invocation, const struct nsclone_report *report)
{
    if (fact_is_true(report, "dry_run")) {
        show_prune_plan(report);
        say("dry run: would prune %s, and free about %s; nothing was changed", describe_pruning(report).s,
            fact_size(report, "freed_bytes").s);
        return;
    }
    say("%s: pruned %s, freed %s, %.1f s", invocation->operands[0], describe_pruning(report).s,
        fact_size(report, "freed_bytes").s, fact_seconds(report));
}

const struct verb verb_prune = {
    .name = "prune",
    .operands = {"DIR"},
    .purpose = "Remove the backups that the rules drop, without making one.",
    .example = "prune /backup/db --merge --keep-daily 7",
    .options = TAKES_RETENTION | TAKES(RECIPIENT) | TAKES(RECIPIENTS_FILE) | TAKES_STORE | TAKES(DRY_RUN) |
               TAKES(THREADS) | TAKES(FORCE),
    .force_help = "with --merge, also make the merges that would wait",
    .run = run_prune,
    .show = show_prune,
};

static enum nsclone_status run_track(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_track(invocation->operands[0], &invocation->options, report);
}

static void show_track(const struct invocation *invocation, const struct nsclone_report *report)
{
    if (fact_number(report, "tracker_count") == 0)
        say("no tracker is attached%s%s", invocation->operands[0] != NULL ? " to " : "",
            invocation->operands[0] != NULL ? invocation->operands[0] : "");
    else
        print_trackers(report);
}

const struct verb verb_track = {
    .name = "track",
    .operands = {"SOURCE"},
    .has_optional_operand = true,
    .purpose = "Show the trackers that backup --track has left attached, or stop them.",
    .example = "track --stop /dev/nvme0n1",
    .options = TAKES(STOP),
    .run = run_track,
    .show = show_track,
    .json_array = "trackers",
};

static enum nsclone_status run_flatten(const struct invocation *invocation, struct nsclone_report **report)
{
    return nsclone_flatten(invocation->operands[0], invocation->operands[1], &invocation->options, report);
}

static void show_flatten(const struct invocation *invocation, const struct nsclone_report *report)
{
    say("%s -> %s: %s with %s of data, image %s, %.1f s", invocation->operands[0], invocation->operands[1],
        fact_size(report, "size_bytes").s, fact_size(report, "data_bytes").s,
        fact_size(report, "image_bytes").s, fact_seconds(report));
}

const struct verb verb_flatten = {
    .name = "flatten",
    .operands = {"IMAGE|-", "OUT|-"},
    .purpose = "Write a chain or a live image as one plain image.",
    .example = "flatten monday.nsc whole.zst",
    .options = TAKES_NEW_IMAGE | TAKES(PARENT) | TAKES(THREADS),
    .run = run_flatten,
    .show = show_flatten,
    .writes_image = true,
};

const struct verb *const command_verbs[] = {
    &verb_probe,   &verb_map,    &verb_snapshot, &verb_restore, &verb_verify, &verb_info,    &verb_migrate,
    &verb_receive, &verb_backup, &verb_list,     &verb_prune,   &verb_track,  &verb_flatten, NULL};
