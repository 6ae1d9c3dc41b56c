/* A thin pool of device-mapper, as under an LVM thin volume. When a pool is full, writes to all its volumes
 * hang and then fail. */
#pragma once

#include "base/units.h"

#include <stdbool.h>
#include <sys/types.h>

#define SMALLEST_CHUNK_BYTES (64 * KIB) /* that a pool can have */

/* A device's place in a pool. All zeros if it has none that is known. */
struct thin_volume {
    dev_t volume; /* the device itself, or one that it lies on */
    dev_t pool;   /* 0 if device-mapper could not be asked */
    uint64_t chunk_bytes;
    uint64_t offset_bytes;    /* where the device starts in the volume */
    bool has_external_origin; /* which shows through wherever no chunk is mapped */
    bool exposes_old_data; /* a new chunk is not zeroed, so what a write leaves of it is another volume's past
                            */
};

/* For a device whose table is one thin target. False if device-mapper cannot be asked. */
bool thin_volume_describe(dev_t volume, struct thin_volume *thin);

/* The whole chunks that a range of the device touches, in bytes of the volume. */
struct range thin_volume_chunks(const struct thin_volume *thin, struct range range);

/* What the volume has mapped. Some of that may be shared with snapshots. */
uint64_t thin_volume_mapped_bytes(const struct thin_volume *thin);

/* What a pool can still take, less a reserve for its other volumes. */
struct pool_room {
    uint64_t bytes; /* by its data and by its metadata */
    uint64_t metadata_blocks;
    uint64_t shortfall_bytes; /* how much of the reserve is already in use */
};

/* False if the pool takes no writes, or does not answer. */
bool pool_ask_room(const struct thin_volume *thin, struct pool_room *room);
