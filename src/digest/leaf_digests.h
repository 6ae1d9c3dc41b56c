/* What a disk holds, without its data: enough to tell whether a leaf has changed, and in which pages. */
#pragma once

#include "base/batch.h"

enum {
    LEAF_SECTOR_WORDS = LEAF_BYTES / SECTOR_BYTES / 64,
    ABRIDGED_DIGEST_BYTES = 16,
    ABRIDGED_FINGERPRINT_BYTES = 6, /* the low ones */
};

/* Stands for one leaf, or for several that are alike and hold no data. The disk's last leaf may be short. */
struct leaf_digest {
    struct range range;
    uint8_t digest[DIGEST_BYTES];
    uint64_t holes[LEAF_SECTOR_WORDS]; /* a bit for each sector of a leaf */
    uint64_t unreadable[LEAF_SECTOR_WORDS];
    uint64_t fingerprints[LEAF_PAGES];
};

#define NO_LEAF ((struct leaf_digest){.range = {UINT64_MAX, UINT64_MAX}})

/* Works out the FINGERPRINT_UNKNOWN fingerprints of ascending leaves. The threads of a stream may call `find`
 * at the same time. */
struct fingerprint_finder {
    bool (*find)(void *context, uint32_t thread, struct leaf *old, size_t count,
                 struct error *error); /* may be NULL */
    void *context;
};

struct leaf_iterator {
    /* Gives ascending leaves, perhaps with gaps between them, and then NO_LEAF. */
    bool (*next)(struct leaf_iterator *leaves, struct leaf_digest *leaf, struct error *error);
    /* Allows `next` to leave out the leaves before an offset. May be NULL. */
    void (*skip)(struct leaf_iterator *leaves, uint64_t offset);
    struct fingerprint_finder fingerprint_finder; /* for leaves that `next` has given */

    bool holes_equal_zeros; /* a hole and zeros count as the same, as they do on a target */
    bool is_abridged;       /* only the first ABRIDGED_ bytes of each digest and each fingerprint are known */
};

/* Steps through the leaves of a batch, and skips those that are all unchanged. Starts zeroed, except for
 * `batch`. */
struct leaf_walk {
    const struct batch *batch;
    uint64_t position;
    size_t extent;
    size_t leaf;
};

/* False after the last. */
bool leaf_walk_next(struct leaf_walk *walk, struct leaf_digest *leaf);

bool leaf_has_unreadable(const struct leaf_digest *leaf);
