/* The image on which an incremental is made. Its tables are read, and its data only as parent_pages.h says.
 */
#pragma once

#include "delta/baseline.h"
#include "delta/parent_pages.h"

/* Starts zeroed. */
struct parent {
    struct image_reader *image; /* with its chain; NULL unless it is open */
    struct baseline baseline;
    struct parent_pages *pages;
};

/* `path` and `keys` must outlive the parent. */
bool parent_open(struct parent *parent, struct task *task, const char *path, const struct keys *keys,
                 struct error *error) MUST_CHECK;

/* Makes a header, whose `disk` is set, that of the parent's child. Fails if the image cannot be the parent.
 */
bool parent_link(const struct parent *parent, struct image_header *header, struct error *error) MUST_CHECK;

/* Whether the child would be encrypted to other recipients than the parent is. */
bool parent_has_other_keys(const struct parent *parent);

/* `key` is the child's, and must outlive the baseline. */
bool parent_start_baseline(struct parent *parent, const struct fingerprint_key *key,
                           struct error *error) MUST_CHECK;

void parent_close(struct parent *parent);
