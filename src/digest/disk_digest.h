/* Works out the digest of a disk from the batches that pass by. A layered disk comes in several passes, or as
 * changes to a base. Then the leaf digests of each layer wait in a temporary file, and are merged at the end.
 */
#pragma once

#include "base/task.h"
#include "digest/leaf_digests.h"
#include "image/digest.h"
#include "image/format.h"

enum {
    DIGEST_LAYERS = 1 + 2 * PASSES_MAX /* a base, and each pass with what a target read back after it */
};

/* What is kept of each leaf. */
enum leaf_memory {
    KEEP_NOTHING, /* for a disk that comes whole, in one pass */
    KEEP_DIGESTS,
    KEEP_FINGERPRINTS, /* and digests, so that the layers can be the baseline for pages too */
};

/* Starts zeroed. */
struct disk_digest {
    enum leaf_memory memory;
    struct hasher hasher;
    FILE *layers[DIGEST_LAYERS]; /* the base, and then each sweep over the disk */
    size_t sweep_count;
    uint64_t data_bytes; /* of the pages that hold data; counted by disk_digest_end, with KEEP_FINGERPRINTS */
};

void disk_digest_begin(struct disk_digest *disk, uint64_t size_bytes, enum leaf_memory memory);
void disk_digest_close(struct disk_digest *disk);

/* Batches come in order. One that starts at offset 0 begins a new layer. */
bool disk_digest_add(struct disk_digest *disk, const struct batch *batch, struct error *error) MUST_CHECK;

/* Adds a leaf of what the first pass is laid over. They come in order, on any one thread. */
bool disk_digest_add_base(struct disk_digest *disk, const struct leaf_digest *leaf,
                          struct error *error) MUST_CHECK;

/* The leaves of a layered disk as it is now, for free(). Later passes may be added while they are read. */
struct leaf_iterator *disk_digest_leaves(struct disk_digest *disk, struct error *error) MUST_CHECK;

bool disk_digest_end(struct disk_digest *disk, struct task *task, uint8_t digest[DIGEST_BYTES],
                     struct error *error) MUST_CHECK;
