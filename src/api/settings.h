/* The settings of each module, from a job's options. The defaults are applied here. Modules see only their
 * own settings, and never the options. */
#pragma once

#include "api/job.h"
#include "backup/choose_parent.h"
#include "copy/snapshot.h"
#include "peer/sender.h"

/* For a source that is only looked at or compared. */
struct source_settings source_settings_of(struct job *job);
struct copy_settings copy_settings_of(struct job *job);
struct target_settings target_settings_of(const struct nsclone_options *options);
struct sender_settings sender_settings_of(const struct job *job);
struct backup_policy backup_policy_of(const struct job *job);
struct prune_settings prune_settings_of(const struct job *job);
struct tracking_settings tracking_settings_of(const struct job *job, const char *name, const char *folder);
enum consent consent_of(const struct nsclone_options *options);
uint32_t timeout_ms_of(const struct job *job);

/* These need job_load_keys. */
struct image_settings image_settings_of(const struct job *job, enum image_view view);
struct image_writer_settings image_writer_settings_of(const struct job *job);
struct snapshot_settings snapshot_settings_of(const struct job *job);
struct folder_settings folder_settings_of(const struct job *job, const char *folder);
