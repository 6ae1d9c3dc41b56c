/* How hard data is compressed. A level is zstd's, as a header stores it, and two of zstd's negative levels
 * have names and ways of their own. An older nsclone that merges such an image gives the number to zstd,
 * which does about the same. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    LEVEL_NONE = -131072, /* zstd's lowest */
    LEVEL_FAST = -4,
    LEVEL_DEFAULT = 1,
};

struct batch;

/* Changes the level while an image is written. */
struct level_chooser {
    _Atomic int32_t level; /* for the next batch that any thread compresses */
    void (*learn)(struct level_chooser *chooser, const struct batch *written);
};
