/* The target's side of --fit. */
#pragma once

#include "target/state.h"

/* Asks the contents' fitter about a target of this size and block size, and cuts the contents' disk to what
 * the target will get. */
bool fitting_plan(struct target *target, uint64_t size_bytes, uint32_t block_size,
                  struct error *error) MUST_CHECK;

/* The same for the target's device. An empty file takes the disk's size, as a new one does. */
bool fitting_plan_for_device(struct target *target, struct error *error) MUST_CHECK;

/* Empty without --fit. */
const struct overlay *fitting_overlay(const struct target *target);

/* Once the disk is written and checked: writes the overlay, flushes, and reads the overlay back. */
bool fitting_write_table(struct target *target, struct error *error) MUST_CHECK;
