/* The digests of leaves and of whole disks. They depend only on content, not on how it is stored. */
#pragma once

#include "base/batch.h"

/* SHA-256, for one thread at a time. A failure inside libcrypto is remembered and reported at the end. */
struct hasher {
    struct evp_md_ctx_st *context;
    bool broken;
};

/* A hasher starts zeroed, and may be reused: hasher_begin starts a new digest. */
void hasher_begin(struct hasher *hasher);
void hasher_add(struct hasher *hasher, const void *bytes, size_t count);
bool hasher_end(struct hasher *hasher, uint8_t digest[DIGEST_BYTES], struct error *error) MUST_CHECK;
void hasher_close(struct hasher *hasher);

bool digest_text(const char *text, uint8_t digest[DIGEST_BYTES], struct error *error) MUST_CHECK;

/* Some of a batch's leaves. */
struct leaf_list {
    size_t count;
    size_t indexes[BATCH_LEAVES_MAX];
};

/* Gives a digest for each listed leaf, in the order of the list; all zeros for a leaf of zeros. Several
 * leaves at once take less time each than one alone. */
bool digest_leaves(struct hasher *hasher, const struct batch *batch, const struct leaf_list *leaves,
                   uint8_t (*digests)[DIGEST_BYTES], struct error *error) MUST_CHECK;

/* The digest of what the batch holds of its patched leaves, or zeros if it has none. Their own digests cannot
 * check that part without the unchanged pages. */
bool digest_patches(struct hasher *hasher, const struct batch *batch, uint8_t digest[DIGEST_BYTES],
                    struct error *error) MUST_CHECK;

/* A disk's digest: begin, add every batch in order, and finish with hasher_end. */
void digest_disk_begin(struct hasher *hasher, uint64_t size_bytes);
void digest_disk_add(struct hasher *hasher, const struct batch *batch);
void digest_disk_add_leaf(struct hasher *hasher, uint64_t start, const uint8_t digest[DIGEST_BYTES]);
