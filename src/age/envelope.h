/* The envelope is what precedes the payload of an age file: the header, which wraps a random file key for
 * each recipient, and a nonce. */
#pragma once

#include "age/keys.h"

#define AGE_MAGIC "age-encryption.org/"

enum {
    ENVELOPE_BYTES_MAX = 256 * 1024
};

/* Makes an envelope for the keys' recipients or passphrase. `envelope` must hold ENVELOPE_BYTES_MAX. */
bool envelope_make(const struct keys *keys, uint8_t *envelope, size_t *bytes, uint8_t payload_key[KEY_BYTES],
                   struct error *error) MUST_CHECK;

/* Makes the public keys of the identities the recipients, unless the keys can encrypt already. */
bool envelope_address_to_identities(struct keys *keys, struct error *error) MUST_CHECK;

/* The length of the envelope at `start`, or 0 if it does not end within `bytes`. */
size_t envelope_length(const uint8_t *start, size_t bytes);

/* `bytes` comes from envelope_length. Fails with NSCLONE_REFUSED if no key fits, and NSCLONE_DAMAGED for
 * damage. */
bool envelope_open(const struct keys *keys, const char *name, const uint8_t *envelope, size_t bytes,
                   uint8_t payload_key[KEY_BYTES], struct error *error) MUST_CHECK;
