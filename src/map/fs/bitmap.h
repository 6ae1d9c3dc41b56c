/* Turns an allocation bitmap into free ranges, part by part. The lowest bit of a byte comes first, and a set
 * bit means that its cluster is in use. */
#pragma once

#include "map/fs/query.h"
#include "map/fs/tally.h"

/* Starts zeroed, except for the first three fields. */
struct bitmap_scan {
    struct fs_query *query;
    uint64_t origin_bytes; /* where the first cluster lies in the volume */
    uint64_t cluster_bytes;
    uint64_t position; /* how many bits have been scanned */
    struct tally used;
};

/* Scans the next `count` bits, which start on a byte. */
bool bitmap_scan(struct bitmap_scan *scan, const uint8_t *bits, uint64_t count) MUST_CHECK;

/* The next `count` clusters are all in use, or all free. */
bool bitmap_scan_run(struct bitmap_scan *scan, bool is_used, uint64_t count) MUST_CHECK;
