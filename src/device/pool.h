/* Asks about a device-mapper thin pool, such as the one under an LVM thin volume. When a pool is full, writes
 * to all its volumes hang and then fail. */
#pragma once

#include "base/units.h"

#include <stdbool.h>
#include <sys/types.h>

#define SMALLEST_CHUNK_BYTES (64 * KIB) /* that a pool can have */

/* Where a device lies in a pool. All zeros if the device is not known to lie in one. */
struct thin_volume {
    dev_t volume;   /* the device itself, or a device under it */
    dev_t pool;     /* 0 if device-mapper could not be asked */
    dev_t metadata; /* the device that holds the pool's metadata */
    uint64_t id;    /* of the volume in its pool */
    uint64_t chunk_bytes;
    uint64_t offset_bytes;    /* where the device starts in the volume */
    bool has_external_origin; /* reads of unmapped chunks return the data of another device */
    bool exposes_old_data; /* new chunks are not zeroed, so their unwritten parts hold other volumes' data */
};

/* Describes a device whose table is a single thin target. False if device-mapper cannot be asked. */
bool thin_volume_describe(dev_t volume, struct thin_volume *thin);

/* The whole chunks that a range of the device touches, in bytes of the volume. */
struct range thin_volume_chunks(const struct thin_volume *thin, struct range range);

/* How much the volume has mapped, including chunks that it shares with snapshots; 0 if that is unknown. */
uint64_t thin_volume_mapped_bytes(const struct thin_volume *thin);

/* The free space of a pool, less a reserve for its other volumes. */
struct pool_space {
    uint64_t bytes; /* limited both by the free chunks and by the free metadata */
    uint64_t metadata_blocks;
    uint64_t shortfall_bytes; /* how much of the reserve is already in use */
};

/* False if the pool takes no writes, or does not answer. */
bool pool_free_space(const struct thin_volume *thin, struct pool_space *room);

struct pool_state {
    bool takes_messages; /* it is not read-only, and has not failed */
    bool is_suspended;
    uint64_t spare_metadata_blocks; /* those that are free, less a reserve */
    uint64_t snapshot_block;        /* where its metadata snapshot lies, or 0 if there is none */
};

/* All zeros if the pool does not answer. `control` is from mapper_open. A watchdog may call this. */
struct pool_state pool_state_of(int control, dev_t pool);
