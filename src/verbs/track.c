/* nsclone track [SOURCE] */
#include "api/run.h"
#include "base/sysfs.h"
#include "live/pins.h"
#include "store/names.h"

#include <string.h>

struct listing_of_trackers {
    struct job *job;
    const char *operand; /* NULL for all */
    size_t count;
};

/* The operand is a source under any of its names, a source that is gone, or a folder. */
static bool is_chosen(const char *operand, const struct pin_label *label)
{
    char folder[PATH_MAX];
    struct stat status;

    if (operand == NULL || strcmp(operand, label->source) == 0)
        return true;
    if (stat(operand, &status) == 0 && S_ISBLK(status.st_mode))
        return status.st_rdev == label->device;
    name_canonical(operand, folder);
    return strcmp(folder, label->folder) == 0;
}

/* Only the next backup looks at everything that may raise a doubt. */
static const char *state_of(const struct pins *pins, const struct pin_record *record, uint64_t *changed_bytes)
{
    char directory[PATH_MAX];

    if (strcmp(record->label.version, pins_version().s) != 0)
        return "outdated";
    if (!sysfs_directory("block", record->label.device, directory) || sysfs_number(directory, "size") == 0)
        return "orphaned";
    if (!record->is_settled)
        return "unsettled";
    *changed_bytes = tracker_peek(pins->directory.s, &record->memory);
    return *changed_bytes != BYTES_UNKNOWN ? "tracking" : "doubtful";
}

static bool stop(struct pins *pins, const struct pin_label *label, struct error *error)
{
    if (pins_remove(pins))
        return true;
    if (errno == EWOULDBLOCK)
        return fail(error, NSCLONE_REFUSED,
                    "a backup is using the tracker for %s; try again when it has ended", label->folder);
    return fail(error, NSCLONE_FAILED, "cannot remove the tracker in %s: %m", pins->directory.s);
}

static bool visit(void *context, struct pins *pins, const struct pin_record *record, struct error *error)
{
    struct listing_of_trackers *listing = context;
    struct nsclone_report *report = listing->job->report;
    const size_t row = listing->count;
    uint64_t changed_bytes = BYTES_UNKNOWN;
    const char *state = "stopped";

    if (!is_chosen(listing->operand, &record->label))
        return true;
    if (!job_has(listing->job, NSCLONE_STOP))
        state = state_of(pins, record, &changed_bytes);
    else if (!stop(pins, &record->label, error))
        return false;

    listing->count++;
    report_text(report, key_of("trackers", row, "source").s, record->label.source);
    report_text(report, key_of("trackers", row, "folder").s, record->label.folder);
    report_text(report, key_of("trackers", row, "state").s, state);
    if (changed_bytes == BYTES_UNKNOWN)
        return true;
    report_text(report, key_of("trackers", row, "since").s, text_time(record->wall_seconds).s);
    report_number(report, key_of("trackers", row, "changed_bytes").s, changed_bytes);
    return true;
}

static bool track(struct job *job, struct operands operands, struct error *error)
{
    struct listing_of_trackers listing = {job, operands.first, 0};

    if (job_has(job, NSCLONE_STOP) && operands.first == NULL)
        return fail(error, NSCLONE_USAGE, "--stop needs a source, as in: nsclone track --stop /dev/nvme0n1");
    if (!pins_for_each(visit, &listing, error))
        return false;
    if (job_has(job, NSCLONE_STOP) && listing.count == 0)
        return fail(error, NSCLONE_REFUSED, "no tracker is attached to %s; `nsclone track` lists them",
                    operands.first);
    report_number(job->report, "tracker_count", listing.count);
    return true;
}

enum nsclone_status nsclone_track(const char *source, const struct nsclone_options *options,
                                  struct nsclone_report **report)
{
    return job_run(VERB_TRACK, track, (struct operands){.first = source}, options, report);
}
