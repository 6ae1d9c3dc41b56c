/* The image on which an incremental is made. Its tables are read, and its data only as parent_pages.h says.
 * Saved digests can stand in for the image. */
#pragma once

#include "delta/baseline.h"
#include "delta/parent_pages.h"
#include "delta/saved_digests.h"

#include <limits.h>

/* Starts zeroed. */
struct parent {
    bool is_open;
    char path[PATH_MAX];
    const struct keys *keys;
    struct image_header header; /* with the fingerprint key of its chain, if that has one */
    struct image_identity identity;
    bool is_encrypted;
    size_t image_count; /* of its chain */
    size_t layer_count;

    struct image_reader *image; /* with its chain; NULL if `saved` stands in */
    struct saved_digests *saved;
    struct baseline baseline;
    struct parent_pages *pages;
};

/* `keys` must outlive the parent. */
bool parent_open(struct parent *parent, struct task *task, const char *path, const struct keys *keys,
                 struct error *error) MUST_CHECK;

/* Takes over the digests of the image at `path`. The caller sets the two counts. */
void parent_take_saved(struct parent *parent, struct saved_digests *saved, const char *path,
                       const struct keys *keys);

/* Makes a header, whose `disk` is set, that of the parent's child. Fails if the image cannot be the parent.
 */
bool parent_link(const struct parent *parent, struct image_header *header, struct error *error) MUST_CHECK;

/* Whether the child would be encrypted to other recipients than the parent is. */
bool parent_has_other_keys(const struct parent *parent);

/* `key` is the child's, and must outlive the baseline. */
bool parent_start_baseline(struct parent *parent, const struct fingerprint_key *key,
                           struct error *error) MUST_CHECK;

void parent_close(struct parent *parent);
