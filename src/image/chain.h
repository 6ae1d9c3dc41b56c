/* An image in a file together with its ancestors, as one stack of layers. For one thread at a time. */
#pragma once

#include "image/layer.h"
#include "store/listing.h"

struct chain_image {
    struct input *input;
    struct decoder *decoder;
};

struct chain {
    struct chain_image *images; /* newest first */
    size_t image_count;
    struct image_layer *layers[CHAIN_LAYERS_MAX]; /* newest first */
    size_t layer_count;
    /* If only the newest images were opened: a layer that leaves everything unchanged, for the rest. */
    struct image_layer *floor;
    struct image_trailer totals; /* only `bytes` and `data_extents`: sums, so at least the disk's own */
    const struct fingerprint_key *fingerprint_key; /* of the newest image that has fingerprints, or NULL */
    bool may_have_patches;
    struct listing siblings; /* for point_prefer_full */
    struct frame frame;
    struct extent_list doubtful; /* in a salvage: the ranges that may be out of date */
};

struct chain_settings {
    const struct keys *keys;
    const char *parent; /* where the image's parent lies, or NULL. Any other ancestor lies beside its child */
    size_t image_count; /* if not 0, only so many are opened, and what the rest hold stays unchanged */
};

/* Opens the ancestors of an open image, whose input and decoder stay the caller's. */
struct chain *chain_open(struct task *task, struct input *input, struct decoder *decoder,
                         struct chain_settings settings, struct error *error) MUST_CHECK;
void chain_close(struct chain *chain);

/* Finds the newest layer that does not leave a whole unit unchanged. The unit is a leaf or a page, and begins
 * at `start`. The answer holds up to *end, where a newer layer takes over or the layer's record ends. The
 * layer's current record is then the one with the unit. */
struct image_layer *chain_resolve(struct chain *chain, uint64_t start, uint64_t unit_bytes, uint64_t *end,
                                  struct error *error) MUST_CHECK;

/* An extent of the merged disk that starts at `offset`. The next one may be of the same kind. */
bool chain_extent_at(struct chain *chain, uint64_t offset, struct extent *extent,
                     struct error *error) MUST_CHECK;

/* Whether this file is one of the chain's images. */
bool chain_includes(const struct chain *chain, const struct stat *file);

/* The same for a remote file, which is known only by its last name, its size and its time. */
bool chain_may_include(const struct chain *chain, const char *name, struct stored_file file);

/* Whether input_was_replaced is true of any of its images. */
bool chain_was_replaced(const struct chain *chain);
