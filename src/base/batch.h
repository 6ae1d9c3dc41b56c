/* A batch is a range of a disk in memory: what travels down a pipeline, and what one record of an image
 * holds. */
#pragma once

#include "base/disk.h"
#include "base/error.h"
#include "base/payload.h"

#define BATCH_DATA_BYTES (4 * MIB)
#define BATCH_FRAMES_BYTES (BATCH_DATA_BYTES + 256 * KIB) /* for the data frames, or the metadata frame */
#define BATCH_CODED_BYTES (2 * BATCH_FRAMES_BYTES)

enum {
    BATCH_EXTENTS_MAX = 16384,
    BATCH_LEAVES_MAX = 1024,
    BATCH_RUNS_MAX = BATCH_DATA_BYTES / PAGE_BYTES,
    LEAF_PAGES = LEAF_BYTES / PAGE_BYTES,
    DIGEST_BYTES = 32,
};

struct extent {
    uint64_t start;
    uint64_t end;
    enum extent_kind kind;
    uint32_t position; /* of `start` in the batch's data; only for EXTENT_DATA */
};

/* Consecutive pages that data extents touch, cut off at the end of the batch. A run's bytes outside the data
 * extents are zeros. */
struct run {
    uint64_t start;
    uint32_t length;
    uint32_t position; /* of `start` in the batch's data */
};

/* The two values that stand in for a page's fingerprint (image/fingerprint.h). Neither matches any page. */
enum {
    FINGERPRINT_NONE,    /* the page is not all data, or nobody has asked for fingerprints */
    FINGERPRINT_UNKNOWN, /* an image holds the page without one, so its data would have to be read */
};

struct leaf {
    uint64_t start;
    uint8_t digest[DIGEST_BYTES]; /* all zeros for a leaf of zeros */
    /* Some of its pages are unchanged, so the batch lacks them. The digest covers them all the same. */
    bool is_patched;
    /* A later filter drops it, so an image's reader need neither expand nor check its data. */
    bool is_unwanted;
    uint64_t fingerprints[LEAF_PAGES];
};

/* A zstd frame that holds one run, or several in a row. */
struct data_frame {
    uint32_t coded_bytes;
    uint32_t first_run;
};

struct batch {
    /* The extents cover `range` in order. Both its ends are leaf boundaries, or it ends with the disk. */
    struct range range;
    struct extent extents[BATCH_EXTENTS_MAX];
    size_t extent_count;
    uint32_t pass; /* over the disk, from 0 */

    /* Set by batch_lay_out. The runs lie end to end in the payload. */
    struct run runs[BATCH_RUNS_MAX];
    size_t run_count;
    struct leaf leaves[BATCH_LEAVES_MAX]; /* those that data extents touch, or that are patched */
    size_t leaf_count;
    struct payload payload; /* the batch's producer sets `block_size` and `metadata_size` */

    /* The compressed frames end to end, as an image holds them. */
    uint8_t *coded;
    struct data_frame frames[BATCH_RUNS_MAX];
    size_t frame_count;
    uint32_t metadata_frame_bytes; /* the metadata frame follows the data frames */
    uint32_t coded_crc;
    uint8_t patch_digest[DIGEST_BYTES]; /* see digest_patches */
    uint64_t image_position;            /* of the record from which the batch was read */

    /* What the batch has cost its worker, for choosing a level. */
    int32_t level;
    double compress_seconds;
    double work_seconds; /* in all steps, compressing included */

    uint64_t progress_bytes; /* how much this batch adds to the job's progress */
    uint32_t slot;           /* which of its pipeline's batches this is */
};

/* A batch with its own buffers, for use outside a pipeline. */
struct batch *batch_new(struct error *error) MUST_CHECK;
void batch_free(struct batch *batch);

/* Makes the batch an empty range at `start`. Keeps its buffers and its pass. */
void batch_reset(struct batch *batch, uint64_t start);
/* Extends the batch up to `end` with an extent of this kind, or lengthens a last extent of the same kind. */
void batch_append(struct batch *batch, enum extent_kind kind, uint64_t end);

/* Derives runs, leaves and positions from the extents. Runs consist of whole units of `unit_bytes`: a page,
 * or a larger power of two up to a leaf. Returns false if the runs or leaves do not fit a batch. */
bool batch_lay_out(struct batch *batch, uint64_t unit_bytes);
/* The length of all runs. */
size_t batch_stored_bytes(const struct batch *batch);
/* The length of all frames, including the metadata frame. */
uint64_t batch_coded_bytes(const struct batch *batch);
/* NULL if no run holds the offset. */
const struct run *batch_run_at(const struct batch *batch, uint64_t offset);
/* The payload from this offset of the disk on; NO_PAYLOAD if no run holds the offset. */
struct payload batch_at(const struct batch *batch, uint64_t offset);
uint64_t batch_bytes_of(const struct batch *batch, enum extent_kind kind);
bool batch_has_patches(const struct batch *batch);
/* The index of the extent that holds an offset of the batch's range. */
size_t batch_extent_at(const struct batch *batch, uint64_t offset);
/* The leaf with this start, or NULL if the batch lists none. */
const struct leaf *batch_leaf_at(const struct batch *batch, uint64_t start);
/* The part of the batch's range that a leaf covers, which is less than a leaf at the end of the disk. */
struct range batch_leaf_range(const struct batch *batch, const struct leaf *leaf);

/* Zeroes the bytes of the runs that no data extent covers, to the end of the last page. Returns whether they
 * were zeros already. */
bool batch_clear_gaps(struct batch *batch);

/* After the extents were rebuilt: lays the batch out in pages, and moves the data to its new positions. Each
 * new data extent must lie inside one of the `old` extents. */
void batch_repack(struct batch *batch, const struct extent *old);

/* Turns ascending ranges of whole pages into extents of `kind`, which is not EXTENT_DATA. A range covers all
 * of a leaf, or with EXTENT_UNCHANGED it may cover a part, so that the leaf becomes patched. The leaves that
 * remain keep their digests. The batch must have space for two more extents for each range, and `scratch` for
 * BATCH_EXTENTS_MAX extents. */
void batch_replace(struct batch *batch, const struct range *ranges, size_t count, enum extent_kind kind,
                   struct extent *scratch);

/* Ends the batch at an offset that is not past its end. A leaf that is cut keeps its old digest. */
void batch_truncate(struct batch *batch, uint64_t end);

/* Moves the batch towards the start of the disk, by whole leaves. */
void batch_shift(struct batch *batch, uint64_t bytes);
