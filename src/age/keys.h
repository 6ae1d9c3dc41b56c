/* The keys that a user gives, for the age v1 format. No secret ever goes into an error. */
#pragma once

#include "base/error.h"

#include <stdint.h>

enum {
    KEY_BYTES = 32,
    FILE_KEY_BYTES = 16,
    KEYS_MAX = 256,
    PASSPHRASE_MAX = 1024
};

enum {
    SALT_BYTES = 16,
    SCRYPT_CACHE_MAX = 512
};

/* The keys that scrypt derived from the passphrase. It is slow, and a chain's images are opened more than
 * once. Only one thread may use the cache. */
struct scrypt_cache {
    size_t count;
    struct {
        uint8_t salt[SALT_BYTES];
        uint32_t cost;
        uint8_t key[KEY_BYTES];
    } keys[SCRYPT_CACHE_MAX];
};

/* The key of the file that was encrypted last, so that a job can read it back without an identity. */
struct last_written {
    bool exists;
    uint8_t file_key[FILE_KEY_BYTES];
    uint8_t mac[KEY_BYTES]; /* of the file's header, by which the file is recognised */
};

/* A recipient is an X25519 public key, and an identity is a secret key. */
struct keys {
    struct scrypt_cache *scrypt_cache;
    struct last_written *last_written; /* may be NULL */
    uint8_t recipients[KEYS_MAX][KEY_BYTES];
    size_t recipient_count;
    uint8_t identities[KEYS_MAX][KEY_BYTES];
    size_t identity_count;
    char passphrase[PASSPHRASE_MAX];
    size_t passphrase_bytes; /* 0 for none */
};

/* Where the keys come from. Each may be NULL, and a list ends with NULL. */
struct key_sources {
    const char *const *recipients;
    const char *const *recipient_files;
    const char *const *identity_files;
    const char *passphrase_file;
};

/* The caller frees the result with keys_free. */
struct keys *keys_load(const struct key_sources *sources, struct error *error) MUST_CHECK;

/* Wipes and frees the keys. Accepts NULL. */
void keys_free(struct keys *keys);

/* Whether what is written gets encrypted. */
bool keys_can_encrypt(const struct keys *keys);

/* Whether there is an identity or a passphrase. */
bool keys_can_decrypt(const struct keys *keys);

/* A sum of the recipients, which does not depend on their order; 1 for a passphrase, 0 for neither. */
uint64_t keys_sum_recipients(const struct keys *keys);
