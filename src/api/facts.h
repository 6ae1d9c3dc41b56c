/* Turns the results that several verbs share into facts. Each function reports only what is known, so a verb
 * may call it after a failure too. */
#pragma once

#include "api/report.h"
#include "backup/prune.h"
#include "copy/snapshot.h"
#include "target/state.h"

void report_disk(struct nsclone_report *report, const struct disk *disk);
void report_hints(struct nsclone_report *report, const struct disk *disk);
void report_image(struct nsclone_report *report, const struct image_result *image);
void report_copy(struct nsclone_report *report, const struct copy *copy);
void report_snapshot(struct nsclone_report *report, const struct snapshot *snapshot);
void report_target(struct nsclone_report *report, const struct target *target);
void report_fit(struct nsclone_report *report, const struct fit_result *fit);
void report_comparison(struct nsclone_report *report, const struct compare_result *comparison);
void report_pruning(struct nsclone_report *report, const struct prune_result *pruning);
void report_partitions(struct nsclone_report *report, const struct partition_result *partitions);

/* The entries of a partition table, as objects of the array `array`. */
void report_table(struct nsclone_report *report, const char *array, const struct partition_table *table);

/* `saving_bytes` is from estimate_fs_saving. */
void report_advice(struct nsclone_report *report, uint64_t saving_bytes);
