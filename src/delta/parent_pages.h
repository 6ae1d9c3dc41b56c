/* The fingerprints of pages that a chain holds without any, as a version 1 image does. They are worked out
 * from the chain's data, which is read only for the leaves that have changed. */
#pragma once

#include "stream/image_reader.h"

struct parent_pages;

/* The chain is opened once more when it is first needed, since a stream is reading `parent`. `parent` and
 * `key` must outlive the result. */
struct parent_pages *parent_pages_new(const struct image_reader *parent, const struct fingerprint_key *key,
                                      struct error *error) MUST_CHECK;
void parent_pages_free(struct parent_pages *pages);

/* As `find` of a struct fingerprint_finder. Damage that it meets in the chain is NSCLONE_DAMAGED. */
bool parent_pages_fingerprint(struct parent_pages *pages, uint32_t thread, struct leaf *old, size_t count,
                              struct error *error) MUST_CHECK;
