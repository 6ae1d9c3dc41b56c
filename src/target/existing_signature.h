/* The signatures of file systems, partition tables and RAID labels that a device holds.
 *
 * libblkid looks for them in a sample: a sparse copy, in memory, of the parts of a disk where signatures lie.
 * The block node will not do, since it ignores a namespace's map and hints, and may be unable to read it. */
#pragma once

#include "base/batch.h"
#include "device/device.h"

/* What overwriting the device would destroy, or an empty text. */
struct text existing_signature(struct task *task, struct device *device);

/* Settles a device, and samples its two ends, except what lies before `start`. Gives a descriptor, or -1. */
int sample_ends(struct task *task, struct device *device, uint64_t start, struct error *error) MUST_CHECK;

/* A sample of the disk that begins with this batch. Gives a descriptor, or -1. */
int sample_batch(const struct batch *first, uint64_t size_bytes) MUST_CHECK;
