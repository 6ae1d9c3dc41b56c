#include "api/settings.h"

enum {
    PACKED_LEVEL = 2, /* whoever asks for --packed cares about size */
    DEFAULT_MAX_PAUSE_MS = 200,
    DEFAULT_TIMEOUT_MS = 30000,
    DEFAULT_FULL_EVERY = 14,
    DEFAULT_CHECK_RUNS = 7,
    DEFAULT_REMOTE_CHECK_RUNS = 30,
    DEFAULT_REREAD_SECONDS = 30 * 24 * 3600,
};

static uint32_t or_default(uint32_t given, uint32_t otherwise)
{
    return given != 0 ? given : otherwise;
}

static int32_t level_of(const struct job *job)
{
    switch (job->options->level) {
    case 0:
        return job_has(job, NSCLONE_PACKED) ? PACKED_LEVEL : LEVEL_DEFAULT;
    case NSCLONE_LEVEL_NONE:
        return LEVEL_NONE;
    case NSCLONE_LEVEL_FAST:
        return LEVEL_FAST;
    default:
        return (int32_t)job->options->level;
    }
}

enum consent consent_of(const struct nsclone_options *options)
{
    return consent_from(options_have(options, NSCLONE_FORCE), options_have(options, NSCLONE_DRY_RUN));
}

uint32_t timeout_ms_of(const struct job *job)
{
    return or_default(job->options->timeout_ms, DEFAULT_TIMEOUT_MS);
}

struct source_settings source_settings_of(struct job *job)
{
    return (struct source_settings){
        .io = job->options->io,
        .map = {.wanted = job->options->map, .partitions = &job->partitions},
        .force = job_has(job, NSCLONE_FORCE),
        .drop_metadata = job_has(job, NSCLONE_DROP_METADATA),
        .rescue = job_has(job, NSCLONE_RESCUE),
    };
}

struct copy_settings copy_settings_of(struct job *job)
{
    const struct nsclone_options *options = job->options;
    const struct live_settings live = {
        .on_pause = options->on_pause,
        .on_resume = options->on_resume,
        .max_pause_ms = or_default(options->max_pause_ms, DEFAULT_MAX_PAUSE_MS),
        .has_pause_limit = options->max_pause_ms != 0,
        .freeze_limit_ms = options->freeze_limit_ms,
        .is_final = job_has(job, NSCLONE_FINAL),
        .may_throttle = job_has(job, NSCLONE_THROTTLE),
        .tracker.is_unshared = job_has(job, NSCLONE_UNSHARED),
    };
    struct source_settings source = source_settings_of(job);

    source.is_copied = true;
    source.is_live = job_has(job, NSCLONE_LIVE);
    return (struct copy_settings){source, live};
}

struct target_settings target_settings_of(const struct nsclone_options *options)
{
    const struct namespace_settings new_namespace = {
        .size_bytes = options->size_bytes,
        .capacity_bytes = options->capacity_bytes,
        .has_lba_format = options_have(options, NSCLONE_LBA_FORMAT),
        .lba_format = options->lba_format,
    };

    return (struct target_settings){
        .io = options->io,
        .holes = options->holes,
        .consent = consent_of(options),
        .dry_run = options_have(options, NSCLONE_DRY_RUN),
        .verify = options_have(options, NSCLONE_VERIFY),
        .delta = options_have(options, NSCLONE_DELTA),
        .fit = options_have(options, NSCLONE_FIT),
        .drop_metadata = options_have(options, NSCLONE_DROP_METADATA),
        .allow_block_size = options_have(options, NSCLONE_ALLOW_BLOCK_SIZE),
        .create = options_have(options, NSCLONE_CREATE),
        .new_namespace = new_namespace,
    };
}

struct sender_settings sender_settings_of(const struct job *job)
{
    return (struct sender_settings){
        .shell = {job->options->rsh, job->options->remote_nsclone},
        .target = target_settings_of(job->options),
        .level = level_of(job),
        .adapts_level = job->options->level == 0,
        .timeout_ms = timeout_ms_of(job),
    };
}

struct image_settings image_settings_of(const struct job *job, enum image_view view)
{
    return (struct image_settings){
        .input = {.keys = job->keys, .salvage = job_has(job, NSCLONE_SALVAGE)},
        .view = view,
        .parent = job->options->parent,
    };
}

struct image_writer_settings image_writer_settings_of(const struct job *job)
{
    return (struct image_writer_settings){.level = level_of(job),
                                          .packed = job_has(job, NSCLONE_PACKED),
                                          .keys = job->keys,
                                          .purpose = IMAGE_TO_KEEP};
}

struct snapshot_settings snapshot_settings_of(const struct job *job)
{
    return (struct snapshot_settings){image_writer_settings_of(job), consent_of(job->options),
                                      job_has(job, NSCLONE_VERIFY)};
}

struct folder_settings folder_settings_of(const struct job *job, const char *folder)
{
    const uint32_t default_runs = name_is_remote(folder) ? DEFAULT_REMOTE_CHECK_RUNS : DEFAULT_CHECK_RUNS;

    return (struct folder_settings){
        .keys = job->keys,
        .is_dry_run = job_has(job, NSCLONE_DRY_RUN),
        .packs_full_images = job_has(job, NSCLONE_PACKED) || job_has(job, NSCLONE_LIVE),
        .check_runs = job_has(job, NSCLONE_CHECK_EVERY) ? job->options->check_every : default_runs,
        .state_dir = job->options->state_dir,
    };
}

struct prune_settings prune_settings_of(const struct job *job)
{
    const struct nsclone_options *options = job->options;
    const struct retention_rules keep = {
        .last = options->keep_last,
        .within_seconds = options->keep_within_seconds,
        .periods = {[PERIOD_HOUR] = options->keep_hourly,
                    [PERIOD_DAY] = options->keep_daily,
                    [PERIOD_WEEK] = options->keep_weekly,
                    [PERIOD_MONTH] = options->keep_monthly,
                    [PERIOD_YEAR] = options->keep_yearly},
    };

    return (struct prune_settings){.keep = keep, .merges = job_has(job, NSCLONE_MERGE)};
}

struct backup_policy backup_policy_of(const struct job *job)
{
    const uint32_t default_full_every = job_has(job, NSCLONE_MERGE) ? CHAIN_IMAGES_MAX : DEFAULT_FULL_EVERY;
    struct backup_policy policy = {
        .full_every = or_default(job->options->full_every, default_full_every),
        .verify = job_has(job, NSCLONE_VERIFY),
        .pruning = prune_settings_of(job),
    };

    policy.pruning.follows_backup = true;
    return policy;
}

struct tracking_settings tracking_settings_of(const struct job *job, const char *name, const char *folder)
{
    const uint64_t reread_seconds = job->options->reread_every_seconds;

    return (struct tracking_settings){name, folder, job_has(job, NSCLONE_UNSHARED),
                                      reread_seconds != 0 ? reread_seconds : DEFAULT_REREAD_SECONDS};
}
