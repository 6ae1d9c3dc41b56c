/* The signatures of file systems, partition tables and RAID labels that a device holds. */
#pragma once

#include "partition/disk_sample.h"

/* What overwriting the device would destroy, or an empty text. */
struct text existing_signature(struct task *task, struct device *device);

/* Settles a device, and samples its two ends, except what lies before `start`. Gives a descriptor, or -1. */
int sample_ends(struct task *task, struct device *device, uint64_t start, struct error *error) MUST_CHECK;
