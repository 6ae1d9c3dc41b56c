/* Fingerprints tell which pages of a changed leaf are still the same. A fingerprint is 64 bits of a keyed
 * hash, so whoever writes the disk without knowing the key cannot make two pages collide. Fingerprints only
 * choose what to leave out: the leaf's digest still checks the result. */
#pragma once

#include "base/batch.h"

enum {
    FINGERPRINT_KEY_BYTES = 16
};

struct fingerprint_key {
    uint8_t bytes[FINGERPRINT_KEY_BYTES];
};

bool fingerprint_key_generate(struct fingerprint_key *key, struct error *error) MUST_CHECK;

/* Each function takes the number of a thread, below `threads`. Calls with different numbers may run at the
 * same time. */
struct fingerprinter;

struct fingerprinter *fingerprinter_new(const struct fingerprint_key *key, uint32_t threads,
                                        struct error *error) MUST_CHECK;
void fingerprinter_free(struct fingerprinter *fingerprinter);

/* Fills in the fingerprints of the batch's leaf number `leaf`. */
bool fingerprint_leaf(struct fingerprinter *fingerprinter, uint32_t thread, struct batch *batch, size_t leaf,
                      struct error *error) MUST_CHECK;

/* The same for all leaves: a pipeline's `work` function, whose `worker` is a fingerprinter. */
bool fingerprint_batch(void *worker, uint32_t thread, struct batch *batch, struct error *error) MUST_CHECK;
