/* Checksums of an image's file as it is stored, with which any part of the file can be checked without a key,
 * and without reading anything else. The file is cut into segments of one size. Each checksum is the CRC-32C
 * of the file from its start to the end of a segment. */
#pragma once

#include "base/units.h"

#include <stddef.h>

enum {
    FILE_SEGMENTS_MAX = 64
};

/* Starts zeroed. */
struct file_checksums {
    uint64_t file_bytes;
    uint64_t segment_bytes;
    uint32_t count; /* 0 if there are none */
    uint32_t crcs[FILE_SEGMENTS_MAX];
};

/* Takes the next bytes of the file. `checksums` is a struct file_checksums. */
void file_checksums_add(void *checksums, const uint8_t *bytes, size_t count);

/* The checksum of the file up to where segment number `index` starts; with `count`, of all of it. */
uint32_t file_checksum_before(const struct file_checksums *checksums, uint32_t index);

/* Where segment number `index` starts; with `count`, where the file ends. */
uint64_t file_segment_start(const struct file_checksums *checksums, uint32_t index);
