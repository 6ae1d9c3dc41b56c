/* A device, a file or a new namespace as a sink: first every refusal, then the writing, then durability. */
#pragma once

#include "target/state.h"

/* Fails with NSCLONE_USAGE if the settings do not go with each other. */
bool target_check_settings(const struct target_settings *settings, struct error *error) MUST_CHECK;

/* Makes every check, and writes nothing. `name`, and what `contents` points to, must outlive the target. */
bool target_open(struct target *target, struct task *task, const char *name, struct contents contents,
                 struct target_settings settings, struct losses *losses, struct error *error) MUST_CHECK;

/* Creates a new namespace or file, or lengthens a file. The sink does this at its first batch if the caller
 * has not. */
bool target_prepare(struct target *target, struct error *error) MUST_CHECK;

/* From now on, a failure leaves a new namespace in place, so that a migration can go on with --delta. A zoned
 * one does not take that, and is still deleted. */
void target_allow_resuming(struct target *target);

/* Makes what has been written durable. The sink's `wait` does that, and then reads the patched leaves back.
 */
bool target_flush(struct target *target, struct error *error) MUST_CHECK;

/* Erases old signatures past the disk's end, flushes, and checks the `digest` unless that is NULL. Then reads
 * the target back if --verify or a doubt calls for it, writes the GPT that --fit has made, and gives a new
 * file its name. */
bool target_finish(struct target *target, const uint8_t *digest, struct error *error) MUST_CHECK;

/* `failure` is the job's error, or NULL if it has succeeded. What became of the target is added to it. The
 * results stay. */
void target_close(struct target *target, struct error *failure);

enum {
    TARGET_FACTS_MAX = 16
};

/* The results as facts, for a report or for the sender of a migration. Returns their number. */
size_t target_facts(const struct target *target, struct nsclone_fact facts[TARGET_FACTS_MAX]);
