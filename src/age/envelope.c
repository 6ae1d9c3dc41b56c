#include "age/envelope.h"

#include "age/cipher.h"
#include "base/units.h"

#include <assert.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/kdf.h>
#include <openssl/rand.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define VERSION_LINE AGE_MAGIC "v1"
#define X25519_LABEL VERSION_LINE "/X25519"
#define SCRYPT_LABEL VERSION_LINE "/scrypt"

enum {
    WRAPPED_BYTES = FILE_KEY_BYTES + CHUNK_TAG_BYTES,
    PAYLOAD_NONCE_BYTES = 16,
    MAC_CHARACTERS = 43,
    BODY_COLUMNS = 64,
    /* The header ends with "--- MAC\n". The MAC covers all up to and including the dashes; the tail is the
     * rest. */
    TAIL_BYTES = 1 + MAC_CHARACTERS + 1 + PAYLOAD_NONCE_BYTES,

    /* Base-2 logarithms of the work factor. scrypt takes 1 KiB of memory for each unit of work. */
    SCRYPT_COST = 18,
    SCRYPT_COST_MAX = 20,
};

/* These are in one struct so that they are wiped together. */
struct secrets {
    uint8_t file_key[FILE_KEY_BYTES];
    uint8_t ephemeral[KEY_BYTES];
    uint8_t shared[KEY_BYTES];
    uint8_t derived[KEY_BYTES];
};

static const uint8_t zero_nonce[NONCE_BYTES];

DEFINE_CLEANUP(EVP_PKEY_free, EVP_PKEY)
DEFINE_CLEANUP(EVP_PKEY_CTX_free, EVP_PKEY_CTX)

static bool crypto_failed(struct error *error)
{
    return fail(error, NSCLONE_FAILED, "libcrypto failed, or ran out of memory");
}

static bool hkdf_sha256(const uint8_t *secret, size_t secret_bytes, const uint8_t *salt, size_t salt_bytes,
                        const char *label, uint8_t key[KEY_BYTES])
{
    CLEANUP(EVP_PKEY_CTX_freep) EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_id(EVP_PKEY_HKDF, NULL);
    size_t bytes = KEY_BYTES;

    if (context == NULL || EVP_PKEY_derive_init(context) != 1 ||
        EVP_PKEY_CTX_set_hkdf_md(context, EVP_sha256()) != 1 ||
        EVP_PKEY_CTX_set1_hkdf_key(context, secret, (int)secret_bytes) != 1)
        return false;
    if (salt_bytes > 0 && EVP_PKEY_CTX_set1_hkdf_salt(context, salt, (int)salt_bytes) != 1)
        return false;
    if (EVP_PKEY_CTX_add1_hkdf_info(context, (const uint8_t *)label, (int)strlen(label)) != 1)
        return false;
    return EVP_PKEY_derive(context, key, &bytes) == 1;
}

/* Gives the shared secret, and in `ours` the public key of `secret`. Fails if the shared secret would be
 * zeros. */
static bool x25519(const uint8_t *secret, const uint8_t *theirs, uint8_t *ours, uint8_t *shared)
{
    CLEANUP(EVP_PKEY_freep)
    EVP_PKEY *own = EVP_PKEY_new_raw_private_key(EVP_PKEY_X25519, NULL, secret, KEY_BYTES);
    CLEANUP(EVP_PKEY_freep)
    EVP_PKEY *peer = EVP_PKEY_new_raw_public_key(EVP_PKEY_X25519, NULL, theirs, KEY_BYTES);

    if (own == NULL || peer == NULL)
        return false;

    CLEANUP(EVP_PKEY_CTX_freep) EVP_PKEY_CTX *context = EVP_PKEY_CTX_new(own, NULL);
    size_t bytes = KEY_BYTES;

    if (context == NULL || EVP_PKEY_get_raw_public_key(own, ours, &bytes) != 1 ||
        EVP_PKEY_derive_init(context) != 1 || EVP_PKEY_derive_set_peer(context, peer) != 1)
        return false;
    return EVP_PKEY_derive(context, shared, &bytes) == 1;
}

static bool cached_scrypt(const struct keys *keys, const uint8_t *salt, uint32_t cost, uint8_t key[KEY_BYTES])
{
    uint8_t labelled[sizeof SCRYPT_LABEL - 1 + SALT_BYTES] = SCRYPT_LABEL;
    struct scrypt_cache *cache = keys->scrypt_cache;

    for (size_t i = 0; i < min_u64(cache->count, SCRYPT_CACHE_MAX); i++) {
        if (cache->keys[i].cost == cost && memcmp(cache->keys[i].salt, salt, SALT_BYTES) == 0) {
            memcpy(key, cache->keys[i].key, KEY_BYTES);
            return true;
        }
    }

    memcpy(labelled + sizeof labelled - SALT_BYTES, salt, SALT_BYTES);
    if (EVP_PBE_scrypt(keys->passphrase, keys->passphrase_bytes, labelled, sizeof labelled,
                       UINT64_C(1) << cost, 8, 1, 2 * KIB << SCRYPT_COST_MAX, key, KEY_BYTES) != 1)
        return false;

    const size_t slot = cache->count++ % SCRYPT_CACHE_MAX;

    cache->keys[slot].cost = cost;
    memcpy(cache->keys[slot].salt, salt, SALT_BYTES);
    memcpy(cache->keys[slot].key, key, KEY_BYTES);
    return true;
}

static bool header_mac(struct secrets *secrets, const uint8_t *header, size_t bytes, uint8_t mac[KEY_BYTES])
{
    if (!hkdf_sha256(secrets->file_key, FILE_KEY_BYTES, NULL, 0, "header", secrets->derived))
        return false;
    return HMAC(EVP_sha256(), secrets->derived, KEY_BYTES, header, bytes, mac, NULL) != NULL;
}

/* The base64 of up to KEY_BYTES, without padding. */
struct base64 {
    char s[48];
};

static struct base64 to_base64(const uint8_t *bytes, size_t count)
{
    struct base64 text;

    EVP_EncodeBlock((uint8_t *)text.s, bytes, (int)count);
    text.s[strcspn(text.s, "=")] = '\0';
    return text;
}

/* Accepts only the canonical encoding of exactly `count` bytes. */
static bool from_base64(const char *text, uint8_t *bytes, size_t count)
{
    uint8_t padded[sizeof(struct base64)];
    uint8_t decoded[sizeof padded];

    if (text == NULL || strlen(text) != (count * 4 + 2) / 3)
        return false;
    memset(padded, 'A', sizeof padded);
    memcpy(padded, text, (count * 4 + 2) / 3);
    if (EVP_DecodeBlock(decoded, padded, sizeof padded) < (int)count)
        return false;
    memcpy(bytes, decoded, count);
    return strcmp(to_base64(bytes, count).s, text) == 0;
}

static bool put_stanza(char **cursor, const struct secrets *secrets, const char *type, struct base64 argument,
                       const char *more)
{
    uint8_t wrapped[WRAPPED_BYTES];

    if (!cipher_seal(secrets->derived, zero_nonce, secrets->file_key, FILE_KEY_BYTES, wrapped))
        return false;
    *cursor += snprintf(*cursor, 256, "-> %s %s%s\n%s\n", type, argument.s, more,
                        to_base64(wrapped, sizeof wrapped).s);
    return true;
}

static bool put_for_recipient(char **cursor, struct secrets *secrets, const uint8_t *recipient)
{
    uint8_t public_keys[2 * KEY_BYTES];

    memcpy(public_keys + KEY_BYTES, recipient, KEY_BYTES);
    if (RAND_priv_bytes(secrets->ephemeral, KEY_BYTES) != 1 ||
        !x25519(secrets->ephemeral, recipient, public_keys, secrets->shared) ||
        !hkdf_sha256(secrets->shared, KEY_BYTES, public_keys, sizeof public_keys, X25519_LABEL,
                     secrets->derived))
        return false;
    return put_stanza(cursor, secrets, "X25519", to_base64(public_keys, KEY_BYTES), "");
}

static bool put_for_passphrase(char **cursor, struct secrets *secrets, const struct keys *keys)
{
    uint8_t salt[SALT_BYTES];
    char cost[8];

    snprintf(cost, sizeof cost, " %d", SCRYPT_COST);
    if (RAND_bytes(salt, sizeof salt) != 1 || !cached_scrypt(keys, salt, SCRYPT_COST, secrets->derived))
        return false;
    return put_stanza(cursor, secrets, "scrypt", to_base64(salt, sizeof salt), cost);
}

static bool write_envelope(const struct keys *keys, struct secrets *secrets, uint8_t *envelope, size_t *bytes,
                           uint8_t payload_key[KEY_BYTES])
{
    char *cursor = stpcpy((char *)envelope, VERSION_LINE "\n");
    uint8_t mac[KEY_BYTES];

    if (RAND_priv_bytes(secrets->file_key, FILE_KEY_BYTES) != 1)
        return false;
    if (keys->passphrase_bytes > 0 && !put_for_passphrase(&cursor, secrets, keys))
        return false;
    for (size_t i = 0; i < keys->recipient_count; i++) {
        if (!put_for_recipient(&cursor, secrets, keys->recipients[i]))
            return false;
    }
    cursor = stpcpy(cursor, "---");
    if (!header_mac(secrets, envelope, (size_t)(cursor - (char *)envelope), mac))
        return false;
    if (keys->last_written != NULL) {
        keys->last_written->exists = true;
        memcpy(keys->last_written->file_key, secrets->file_key, FILE_KEY_BYTES);
        memcpy(keys->last_written->mac, mac, sizeof mac);
    }

    uint8_t *nonce = (uint8_t *)cursor + snprintf(cursor, 64, " %s\n", to_base64(mac, sizeof mac).s);

    *bytes = (size_t)(nonce - envelope) + PAYLOAD_NONCE_BYTES;
    if (RAND_bytes(nonce, PAYLOAD_NONCE_BYTES) != 1)
        return false;
    return hkdf_sha256(secrets->file_key, FILE_KEY_BYTES, nonce, PAYLOAD_NONCE_BYTES, "payload", payload_key);
}

bool envelope_make(const struct keys *keys, uint8_t *envelope, size_t *bytes, uint8_t payload_key[KEY_BYTES],
                   struct error *error)
{
    struct secrets secrets;
    const bool ok = write_envelope(keys, &secrets, envelope, bytes, payload_key);

    explicit_bzero(&secrets, sizeof secrets);
    if (!ok)
        return crypto_failed(error);
    return true;
}

size_t envelope_length(const uint8_t *start, size_t bytes)
{
    const uint8_t *dashes = memmem(start, min_u64(bytes, ENVELOPE_BYTES_MAX), "\n---", 4);
    const size_t length = dashes != NULL ? (size_t)(dashes - start) + 4 + TAIL_BYTES : 0;

    return length <= bytes ? length : 0;
}

/* One wrapping of the file key: a line "-> TYPE ARGUMENT...", then a body whose last line is short. */
struct stanza {
    const char *type;
    const char *arguments[3]; /* NULL past the last */
    const char *body;         /* only the first line */
};

/* What has been learnt of a header so far. */
struct opening {
    const struct keys *keys;
    struct secrets secrets;
    bool unwrapped; /* a key fitted, so secrets.file_key is set */
    size_t stanzas;
    bool has_x25519;
    bool has_scrypt;
    uint32_t cost;
    const char *other_type;
};

enum verdict {
    WELL_FORMED,
    MALFORMED,
    CRYPTO_FAILED
};

static bool take_stanza(char **text, struct stanza *stanza)
{
    char *line = strsep(text, "\n");

    *stanza = (struct stanza){0};
    if (strncmp(line, "-> ", 3) != 0)
        return false;
    line += 3;
    stanza->type = strsep(&line, " ");
    for (size_t i = 0; i < COUNT_OF(stanza->arguments); i++)
        stanza->arguments[i] = strsep(&line, " ");
    do {
        line = strsep(text, "\n");
        stanza->body = stanza->body != NULL ? stanza->body : line;
    } while (line != NULL && strlen(line) == BODY_COLUMNS);
    return *text != NULL && line != NULL && strlen(line) < BODY_COLUMNS && stanza->type[0] != '\0';
}

static bool try_key(struct opening *opening, const uint8_t *wrapped)
{
    return cipher_open(opening->secrets.derived, zero_nonce, wrapped, FILE_KEY_BYTES,
                       opening->secrets.file_key, &opening->unwrapped);
}

static enum verdict open_x25519(struct opening *opening, const struct stanza *stanza)
{
    struct secrets *secrets = &opening->secrets;
    uint8_t public_keys[2 * KEY_BYTES];
    uint8_t wrapped[WRAPPED_BYTES];

    opening->has_x25519 = true;
    if (!from_base64(stanza->arguments[0], public_keys, KEY_BYTES) || stanza->arguments[1] != NULL ||
        !from_base64(stanza->body, wrapped, sizeof wrapped))
        return MALFORMED;
    for (size_t i = 0; i < opening->keys->identity_count && !opening->unwrapped; i++) {
        if (!x25519(opening->keys->identities[i], public_keys, public_keys + KEY_BYTES, secrets->shared))
            return MALFORMED;
        if (!hkdf_sha256(secrets->shared, KEY_BYTES, public_keys, sizeof public_keys, X25519_LABEL,
                         secrets->derived) ||
            !try_key(opening, wrapped))
            return CRYPTO_FAILED;
    }
    return WELL_FORMED;
}

static enum verdict open_scrypt(struct opening *opening, const struct stanza *stanza, bool is_alone)
{
    const char *cost = stanza->arguments[1];
    uint8_t salt[SALT_BYTES];
    uint8_t wrapped[WRAPPED_BYTES];

    opening->has_scrypt = true;
    if (!is_alone || !from_base64(stanza->arguments[0], salt, sizeof salt) || cost == NULL || cost[0] < '1' ||
        cost[strspn(cost, "0123456789")] != '\0' || stanza->arguments[2] != NULL ||
        !from_base64(stanza->body, wrapped, sizeof wrapped))
        return MALFORMED;

    opening->cost = (uint32_t)min_u64(strtoull(cost, NULL, 10), UINT32_MAX);
    if (opening->keys->passphrase_bytes == 0 || opening->cost > SCRYPT_COST_MAX)
        return WELL_FORMED;
    if (!cached_scrypt(opening->keys, salt, opening->cost, opening->secrets.derived) ||
        !try_key(opening, wrapped))
        return CRYPTO_FAILED;
    return WELL_FORMED;
}

static enum verdict open_stanzas(struct opening *opening, char *text)
{
    enum verdict verdict = WELL_FORMED;
    struct stanza stanza;

    while (verdict == WELL_FORMED && strcmp(text, "---") != 0) {
        if (!take_stanza(&text, &stanza))
            return MALFORMED;
        opening->stanzas++;
        if (strcmp(stanza.type, "X25519") == 0)
            verdict = open_x25519(opening, &stanza);
        else if (strcmp(stanza.type, "scrypt") == 0)
            verdict = open_scrypt(opening, &stanza, opening->stanzas == 1 && strcmp(text, "---") == 0);
        else if (opening->other_type == NULL)
            opening->other_type = stanza.type;
    }
    return opening->stanzas > 0 ? verdict : MALFORMED;
}

static bool no_key_fits(const struct opening *opening, const char *name, struct error *error)
{
    const struct keys *keys = opening->keys;

    if (opening->cost > SCRYPT_COST_MAX)
        return fail(error, NSCLONE_REFUSED,
                    "%s asks for an scrypt cost of 2^%u, above the limit of 2^%d; `age -d` may accept it, "
                    "unless its age header is damaged",
                    name, opening->cost, SCRYPT_COST_MAX);
    if (opening->has_scrypt)
        return fail_because(error, CAUSE_NO_KEY, NSCLONE_REFUSED, "%s is encrypted with a passphrase%s", name,
                            keys->passphrase_bytes > 0
                                ? ", and the one given is wrong, or its age header is damaged"
                                : "; give it with --passphrase-file");
    if (!opening->has_x25519)
        return fail_because(
            error, CAUSE_NO_KEY, NSCLONE_REFUSED,
            "%s is encrypted to a recipient of the unsupported type %.40s, or its age header is "
            "damaged; pipe it through `age -d`",
            name, opening->other_type);
    return fail_because(error, CAUSE_NO_KEY, NSCLONE_REFUSED, "%s is encrypted%s", name,
                        keys->identity_count > 0
                            ? ", and the identity given is the wrong key for it, or its age header is damaged"
                            : "; give its key with --identity");
}

/* The remembered file key serves only if the user gave no key; otherwise a wrong key would go unnoticed. */
static void try_last_written(struct opening *opening, const uint8_t mac[KEY_BYTES])
{
    const struct last_written *own = opening->keys->last_written;

    if (keys_can_decrypt(opening->keys) || own == NULL || !own->exists ||
        memcmp(own->mac, mac, KEY_BYTES) != 0)
        return;
    memcpy(opening->secrets.file_key, own->file_key, FILE_KEY_BYTES);
    opening->unwrapped = true;
}

/* `text` is a copy of the first `covered` bytes of the envelope, which the MAC covers. Parsing cuts it up. */
static bool open_text(struct opening *opening, const char *name, char *text, const uint8_t *envelope,
                      size_t covered, uint8_t payload_key[KEY_BYTES], struct error *error)
{
    const uint8_t *tail = envelope + covered;
    struct base64 mac_text = {""};
    uint8_t stored[KEY_BYTES];
    uint8_t mac[KEY_BYTES];
    enum verdict verdict = MALFORMED;

    memcpy(mac_text.s, tail + 1, MAC_CHARACTERS);
    if (strlen(text) == covered && strncmp(text, VERSION_LINE "\n", strlen(VERSION_LINE "\n")) == 0 &&
        tail[0] == ' ' && tail[1 + MAC_CHARACTERS] == '\n' && from_base64(mac_text.s, stored, sizeof stored))
        verdict = open_stanzas(opening, text + strlen(VERSION_LINE "\n"));
    if (verdict == MALFORMED)
        return fail(
            error, NSCLONE_DAMAGED,
            "%s is damaged: its age header is malformed, or not of version 1; use another copy of the image",
            name);
    try_last_written(opening, stored);
    if (verdict == WELL_FORMED && !opening->unwrapped)
        return no_key_fits(opening, name, error);
    if (verdict != WELL_FORMED || !header_mac(&opening->secrets, envelope, covered, mac) ||
        !hkdf_sha256(opening->secrets.file_key, FILE_KEY_BYTES, tail + TAIL_BYTES - PAYLOAD_NONCE_BYTES,
                     PAYLOAD_NONCE_BYTES, "payload", payload_key))
        return crypto_failed(error);
    if (CRYPTO_memcmp(mac, stored, sizeof mac) != 0)
        return fail(
            error, NSCLONE_DAMAGED,
            "%s is damaged: the key fits, but its age header fails its check; use another copy of the image",
            name);
    return true;
}

bool envelope_open(const struct keys *keys, const char *name, const uint8_t *envelope, size_t bytes,
                   uint8_t payload_key[KEY_BYTES], struct error *error)
{
    assert(bytes >= TAIL_BYTES);

    struct opening opening = {.keys = keys};
    const size_t covered = bytes - TAIL_BYTES;
    CLEANUP(freep) char *text = allocate(1, covered + 1, error);

    if (text == NULL)
        return false;
    memcpy(text, envelope, covered);

    const bool ok = open_text(&opening, name, text, envelope, covered, payload_key, error);

    explicit_bzero(&opening.secrets, sizeof opening.secrets);
    return ok;
}

bool envelope_address_to_identities(struct keys *keys, struct error *error)
{
    static const uint8_t base_point[KEY_BYTES] = {9};
    uint8_t unused[KEY_BYTES];

    if (keys_can_encrypt(keys))
        return true;
    for (size_t i = 0; i < keys->identity_count; i++) {
        if (!x25519(keys->identities[i], base_point, keys->recipients[keys->recipient_count++], unused))
            return crypto_failed(error);
    }
    return true;
}
