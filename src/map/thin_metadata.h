/* Reads a volume's mappings from the metadata snapshot of a device-mapper thin pool. */
#pragma once

#include "base/task.h"
#include "base/units.h"

struct thin_query {
    struct task *task;
    int fd; /* of the metadata device */
    uint64_t snapshot_block;
    uint64_t volume_id;
    uint64_t chunk_bytes;
    double deadline_seconds; /* by now_seconds */
    /* Gets each mapped chunk, ascending. It sets `error` if it fails. */
    bool (*add)(const void *context, struct range chunk);
    const void *context;
    struct error *error;
};

/* The chunks count only if this succeeds. Metadata that cannot be trusted is a doubt. */
bool thin_metadata_list(const struct thin_query *query) MUST_CHECK;
