/* What FAT and exFAT share: files in clusters that are numbered from 2, a table that chains them, and
 * directories of 32-byte entries. Walking the directories tallies every cluster that something owns. */
#pragma once

#include "map/fs/query.h"
#include "map/fs/tally.h"

enum {
    FIRST_CLUSTER = 2,
    DIRECTORY_ENTRY_BYTES = 32,
};

/* A file's or a directory's clusters. */
struct allocation {
    uint32_t first;
    uint64_t contiguous_count; /* 0 if the table chains them */
};

struct cluster_heap;

/* Calls heap_claim or heap_walk_directory for what the entry owns. `state` is 0 at the start of a directory,
 * and is kept from one of its entries to the next. */
typedef bool entry_function(struct cluster_heap *heap, const uint8_t *entry, uint32_t *state);

/* The caller fills in all but the last two fields. */
struct cluster_heap {
    struct fs_query *query;
    const char *checker; /* the program that mends this file system */
    uint64_t table_offset;
    uint32_t entry_bits; /* of the table: 12, 16, 28 for FAT32, or 32 */
    uint64_t heap_offset;
    uint64_t cluster_bytes;
    uint32_t cluster_count;
    entry_function *take_entry;

    struct tally owned; /* counted from FIRST_CLUSTER */
    uint32_t depth;
};

/* How many bytes of the table are in use. */
uint64_t heap_table_bytes(const struct cluster_heap *heap);
/* The entry of a cluster that is bad. Higher ones end a chain. */
uint32_t heap_bad_mark(const struct cluster_heap *heap);
/* `table` holds the table from an even cluster on, and `index` counts from there. */
uint32_t heap_decode_entry(const struct cluster_heap *heap, const uint8_t *table, uint64_t index);

/* Calls `visit` with each cluster's offset in the volume, in turn. It does not tally them. */
bool heap_for_each_cluster(struct cluster_heap *heap, struct allocation allocation,
                           bool (*visit)(void *context, uint64_t offset), void *context) MUST_CHECK;

bool heap_claim(struct cluster_heap *heap, struct allocation allocation) MUST_CHECK;
/* Claims a directory, and visits its entries. */
bool heap_walk_directory(struct cluster_heap *heap, struct allocation allocation) MUST_CHECK;
/* Visits the entries of a directory that lies outside the heap. */
bool heap_walk_fixed_directory(struct cluster_heap *heap, struct range range) MUST_CHECK;

/* A doubt unless the clusters in use are exactly those that the walk has found. */
bool heap_check_owned(const struct cluster_heap *heap, struct tally used) MUST_CHECK;
