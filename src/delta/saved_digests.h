/* The leaf digests and fingerprints of one image's disk, in a file of their own. With that file, an
 * incremental can be made without reading its parent, and so without the parent's key. The file is for this
 * host and this version alone. */
#pragma once

#include "digest/disk_digest.h"

/* What a child needs to know of the image. */
struct saved_image {
    struct image_header header;
    uint8_t digest[DIGEST_BYTES];
    uint64_t file_bytes;
    char name[256]; /* without a folder */
};

/* `disk` must have kept the fingerprints. */
bool saved_digests_write(struct task *task, const char *path, const struct saved_image *image,
                         struct disk_digest *disk, struct error *error) MUST_CHECK;

struct saved_digests;

/* Reads all of the file, and fails unless it is intact. */
struct saved_digests *saved_digests_open(struct task *task, const char *path, struct error *error) MUST_CHECK;
/* Accepts NULL. */
void saved_digests_close(struct saved_digests *saved);
DEFINE_CLEANUP(saved_digests_close, struct saved_digests)

const struct saved_image *saved_digests_image(const struct saved_digests *saved);

/* The leaves can be read once. */
struct leaf_iterator *saved_digests_leaves(struct saved_digests *saved);
