/* A sample is a sparse file in memory, as long as a disk, that holds some parts of it for libblkid or
 * libfdisk. */
#pragma once

#include "base/error.h"
#include "base/units.h"

/* The two ends in which signatures lie. */
#define SAMPLE_HEAD_BYTES (5 * MIB)
#define SAMPLE_TAIL_BYTES (2 * MIB)

/* False if `ulimit -f` forbids so long a sample. */
bool sample_is_allowed(uint64_t size_bytes);
/* An empty sample, or -1. */
int sample_new(uint64_t size_bytes);

/* What lies past the sample's end reads as zeros. */
bool sample_read(int sample, uint64_t offset, uint8_t *into, size_t bytes) MUST_CHECK;
bool sample_write(int sample, uint64_t offset, const uint8_t *data, size_t bytes) MUST_CHECK;
