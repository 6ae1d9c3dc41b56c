/* An image in a file together with its ancestors, as one stack of layers. For one thread at a time. */
#pragma once

#include "image/layer.h"

#include <limits.h>

struct chain_image {
    char path[PATH_MAX];
    struct input *input;
    struct decoder *decoder;
};

struct chain {
    struct chain_image *images; /* newest first */
    size_t image_count;
    struct image_layer *layers[CHAIN_LAYERS_MAX]; /* newest first */
    size_t layer_count;
    struct image_trailer totals; /* only `bytes` and `data_extents`: sums, so at least the disk's own */
    const struct fingerprint_key *fingerprint_key; /* of the newest image that has fingerprints, or NULL */
    bool may_have_patches;
    struct frame frame;
    struct extent_list doubtful; /* in a salvage: the ranges that may be out of date */
};

/* Opens the ancestors of an open image, whose input and decoder stay the caller's. `parent` is the path that
 * the user gave for the image's parent, or NULL. Any other ancestor must lie beside its child. */
struct chain *chain_open(struct task *task, const struct keys *keys, struct input *input,
                         struct decoder *decoder, const char *parent, struct error *error) MUST_CHECK;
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
