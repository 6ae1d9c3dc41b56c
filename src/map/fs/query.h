/* What a file system's map is given, and what it must do. */
#pragma once

#include "device/mounts.h"
#include "map/fs/free_list.h"
#include "map/fs/volume.h"

struct fs_query {
    struct volume *volume;
    const struct mount *mount; /* NULL unless the file system is mounted */
    dev_t node;                /* the block device that is mounted */
    struct free_list *free;    /* NULL if only an estimate is wanted */
    struct error *error;

    /* The map's results. It may leave `reason` and `watched_bytes` as they are. */
    uint64_t estimated_bytes;
    const char *reason; /* why the free space is known, for the user */
    /* A later write to so many bytes at the volume's start voids the ranges; see map/fs_watch.h. */
    uint64_t watched_bytes;

    /* Two doubts that extend to other volumes. */
    bool seems_in_use;
    bool exceeds_volume;
};

/* Gives the ranges that are provably free to query_add_free. For an estimate it may set `estimated_bytes`
 * from the file system's own counts instead. At any doubt it ends with `return doubt(query->error, ...)`,
 * which voids the ranges. Any other error ends the job. */
typedef bool fs_map_function(struct fs_query *query);

/* As volume_read. */
bool query_read(const struct fs_query *query, uint64_t offset, void *data, size_t bytes) MUST_CHECK;

/* The ranges ascend, and are in bytes from the volume's start. */
bool query_add_free(struct fs_query *query, struct range range) MUST_CHECK;

/* A file system of `count` units that does not fit its volume is a doubt. */
bool query_check_size(struct fs_query *query, uint64_t count, uint64_t unit_bytes) MUST_CHECK;

/* The doubt about a file system that is marked as mounted, or has a log to replay. Returns false. */
bool query_doubt_in_use(struct fs_query *query, const char *reason) MUST_CHECK;

/* For a map that has seen every allocation made before it began, because the kernel has told it or has
 * synced. A live copy tracks all later ones, so no write can void the ranges. */
void query_trust_kernel(struct fs_query *query, const char *reason);
