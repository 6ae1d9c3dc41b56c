#include "age/keys.h"

#include "base/bytes.h"
#include "base/container_of.h"
#include "base/units.h"

#include <ctype.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define KEY_FILE_BYTES (256 * KIB)
#define RECIPIENT_PREFIX "age"
#define IDENTITY_PREFIX "age-secret-key-"

enum {
    KEY_CHARACTERS = 52,
    CHECKSUM_CHARACTERS = 6
};

static uint32_t checksum_step(uint32_t checksum, uint32_t value)
{
    static const uint32_t generator[] = {0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3};
    uint32_t next = (checksum & 0x1ffffff) << 5 ^ value;

    for (size_t bit = 0; bit < COUNT_OF(generator); bit++)
        next ^= (checksum >> (25 + bit) & 1) != 0 ? generator[bit] : 0;
    return next;
}

/* Decodes Bech32 (BIP 173): the prefix, a "1", then the key and a checksum at 5 bits a character. */
static bool decode_key(const char *text, const char *prefix, uint8_t key[KEY_BYTES])
{
    static const char alphabet[] = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";
    const size_t length = strlen(prefix);
    uint32_t checksum = 1;
    uint32_t bits = 0;

    if (strlen(text) != length + 1 + KEY_CHARACTERS + CHECKSUM_CHARACTERS ||
        strncasecmp(text, prefix, length) != 0 || text[length] != '1')
        return false;
    for (size_t i = 0; i <= length; i++)
        checksum = checksum_step(checksum, (uint32_t)prefix[i] >> 5);
    for (size_t i = 0; i < length; i++)
        checksum = checksum_step(checksum, (uint32_t)prefix[i] & 31);

    for (size_t i = 0; i < KEY_CHARACTERS + CHECKSUM_CHARACTERS; i++) {
        const char *found = strchr(alphabet, tolower((unsigned char)text[length + 1 + i]));

        if (found == NULL)
            return false;
        checksum = checksum_step(checksum, (uint32_t)(found - alphabet));
        bits = bits << 5 | (uint32_t)(found - alphabet);
        if (i < KEY_CHARACTERS && 5 * (i + 1) / 8 > 5 * i / 8)
            key[5 * i / 8] = (uint8_t)(bits >> 5 * (i + 1) % 8);
    }
    return checksum == 1;
}

static bool starts_with(const char *text, const char *start)
{
    return strncasecmp(text, start, strlen(start)) == 0;
}

static const char *unsupported_kind(const char *text)
{
    static const char *const kinds[][2] = {
        {"ssh-ed25519", "an ssh-ed25519 key"},
        {"ssh-rsa", "an ssh-rsa key"},
        {"ssh-", "an ssh key"},
        {"ecdsa-", "an ssh key"},
        {"sk-", "an ssh key"},
        {"-----BEGIN AGE", "encrypted itself"},
        {"age-encryption.org/", "encrypted itself"},
        {"-----BEGIN", "an ssh or PEM key"},
        {"age1pq1", "a post-quantum key"},
        {"AGE-SECRET-KEY-PQ-", "a post-quantum key"},
        {"AGE-PLUGIN-", "a key for an age plugin"},
    };

    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        if (starts_with(text, kinds[i][0]))
            return kinds[i][1];
    }
    return NULL;
}

/* Always fails. `otherwise` describes a text that is no known kind of unsupported key. */
static bool refuse_key(const char *text, const char *where, const char *otherwise, struct error *error)
{
    const char *kind = unsupported_kind(text);
    const size_t name_length =
        starts_with(text, "age1") ? strspn(text + 4, "abcdefghijklmnopqrstuvwxyz-") : 0;

    if (kind != NULL)
        return fail(error, NSCLONE_USAGE, "%s is %s, which is unsupported; use an X25519 key from age-keygen",
                    where, kind);
    if (name_length > 0 && text[4 + name_length] == '1')
        return fail(error, NSCLONE_USAGE,
                    "%s is for the age plugin %.*s, which is unsupported; use an X25519 key from age-keygen",
                    where, (int)name_length, text + 4);
    return fail(error, NSCLONE_USAGE, "%s is %s", where, otherwise);
}

static bool add_recipient(struct keys *keys, const char *text, const char *where, struct error *error)
{
    if (keys->recipient_count == KEYS_MAX)
        return fail(error, NSCLONE_USAGE, "there are more than %d recipients", KEYS_MAX);
    if (decode_key(text, RECIPIENT_PREFIX, keys->recipients[keys->recipient_count++]))
        return true;
    if (starts_with(text, IDENTITY_PREFIX))
        return refuse_key(text, where, "a secret key; `age-keygen -y FILE` prints its recipient", error);
    return refuse_key(text, where, "not an age recipient (age1...), or is mistyped", error);
}

static bool add_identity(struct keys *keys, const char *text, const char *where, struct error *error)
{
    if (keys->identity_count == KEYS_MAX)
        return fail(error, NSCLONE_USAGE, "there are more than %d identities", KEYS_MAX);
    if (decode_key(text, IDENTITY_PREFIX, keys->identities[keys->identity_count++]))
        return true;
    if (starts_with(text, "age1"))
        return refuse_key(text, where, "a recipient; decrypting needs the secret key", error);
    return refuse_key(text, where, "not an age identity (AGE-SECRET-KEY-1...), or is mistyped", error);
}

static char *trimmed(char *line)
{
    size_t length = strlen(line);

    while (length > 0 && isspace((unsigned char)line[length - 1]))
        line[--length] = '\0';
    return line + strspn(line, " \t");
}

/* Also narrows UTF-16, which Windows PowerShell writes, to ASCII; any other character becomes NUL. Returns
 * the new length. */
static size_t drop_byte_order_mark(char *text, size_t bytes)
{
    const bool little = bytes >= 2 && memcmp(text, "\xff\xfe", 2) == 0;
    size_t kept = 0;

    if (bytes >= 3 && memcmp(text, "\xef\xbb\xbf", 3) == 0) {
        memmove(text, text + 3, bytes - 3);
        return bytes - 3;
    }
    if (!little && (bytes < 2 || memcmp(text, "\xfe\xff", 2) != 0))
        return bytes;
    for (size_t at = 2; at + 1 < bytes; at += 2)
        text[kept++] =
            (char)(text[at + little] == '\0' && text[at + !little] > 0 ? text[at + !little] : '\0');
    return kept;
}

/* Reads into `text`, which holds KEY_FILE_BYTES. It avoids stdio, whose buffer could not be wiped. */
static bool read_text(const char *path, const char *option, char *text, struct error *error)
{
    size_t bytes = 0;
    ssize_t got = 1;

    if (strcasestr(path, IDENTITY_PREFIX "1") != NULL)
        return fail(error, NSCLONE_USAGE, "%s takes the name of a file, not a key", option);

    CLEANUP(closep) const int fd = open(path, O_RDONLY | O_NOCTTY | O_CLOEXEC);

    while (fd >= 0 && got > 0 && bytes < KEY_FILE_BYTES) {
        got = read(fd, text + bytes, KEY_FILE_BYTES - bytes);
        bytes += got > 0 ? (size_t)got : 0;
    }
    if (fd < 0 || got < 0)
        return fail(error, NSCLONE_REFUSED, "cannot read %s %s: %m", option, path);

    const size_t length = bytes < KEY_FILE_BYTES ? drop_byte_order_mark(text, bytes) : 0;

    text[length] = '\0';
    if (bytes == KEY_FILE_BYTES || (strlen(text) != length && unsupported_kind(text) == NULL))
        return fail(error, NSCLONE_USAGE, "%s is not a small text file, as %s needs", path, option);
    return true;
}

typedef bool add_key(struct keys *keys, const char *text, const char *where, struct error *error);

static bool add_from_file(struct keys *keys, const char *path, const char *option, add_key *add, char *text,
                          struct error *error)
{
    const size_t before = keys->recipient_count + keys->identity_count;
    char where[MESSAGE_MAX / 2];

    if (!read_text(path, option, text, error))
        return false;

    const char *breaks = strchr(text, '\n') != NULL ? "\n" : "\r";

    for (size_t number = 1; text != NULL; number++) {
        char *line = strsep(&text, breaks);

        line[strcspn(line, "#")] = '\0';
        line = trimmed(line);
        snprintf(where, sizeof where, "line %zu of %s", number, path);
        if (line[0] != '\0' && !add(keys, line, where, error))
            return false;
    }
    if (keys->recipient_count + keys->identity_count == before)
        return fail(error, NSCLONE_USAGE, "%s holds no key", path);
    return true;
}

/* Spaces may be part of the passphrase, so only the line's end is dropped. */
static bool add_passphrase(struct keys *keys, const char *path, char *text, struct error *error)
{
    if (!read_text(path, "--passphrase-file", text, error))
        return false;
    keys->passphrase_bytes = strcspn(text, "\r\n");
    if (keys->passphrase_bytes == 0 || keys->passphrase_bytes > PASSPHRASE_MAX)
        return fail(error, NSCLONE_USAGE, "the first line of %s must be a passphrase of 1 to %d bytes", path,
                    PASSPHRASE_MAX);
    memcpy(keys->passphrase, text, keys->passphrase_bytes);
    return true;
}

static bool load(struct keys *keys, const struct key_sources *sources, char *text, struct error *error)
{
    for (const char *const *given = sources->recipients; given != NULL && *given != NULL; given++) {
        snprintf(text, KEY_FILE_BYTES, "%s", *given);
        if (!add_recipient(keys, trimmed(text), "a --recipient", error))
            return false;
    }
    for (const char *const *path = sources->recipient_files; path != NULL && *path != NULL; path++) {
        if (!add_from_file(keys, *path, "--recipients-file", add_recipient, text, error))
            return false;
    }
    for (const char *const *path = sources->identity_files; path != NULL && *path != NULL; path++) {
        if (!add_from_file(keys, *path, "--identity", add_identity, text, error))
            return false;
    }
    if (sources->passphrase_file == NULL)
        return true;
    if (keys->recipient_count > 0)
        return fail(error, NSCLONE_USAGE,
                    "an age file has either recipients or a passphrase; give one of the two");
    return add_passphrase(keys, sources->passphrase_file, text, error);
}

/* One allocation, which is wiped as a whole. */
struct key_ring {
    struct keys keys;
    struct scrypt_cache scrypt_cache;
    struct last_written last_written;
};

struct keys *keys_load(const struct key_sources *sources, struct error *error)
{
    CLEANUP(freep) char *text = allocate(1, KEY_FILE_BYTES, error);
    struct key_ring *ring = allocate(1, sizeof *ring, error);

    if (text == NULL || ring == NULL) {
        free(ring);
        return NULL;
    }
    ring->keys.scrypt_cache = &ring->scrypt_cache;
    ring->keys.last_written = &ring->last_written;

    const bool ok = load(&ring->keys, sources, text, error);

    explicit_bzero(text, KEY_FILE_BYTES);
    if (ok)
        return &ring->keys;
    explicit_bzero(ring, sizeof *ring);
    free(ring);
    return NULL;
}

void keys_free(struct keys *keys)
{
    if (keys == NULL)
        return;
    explicit_bzero(container_of(keys, struct key_ring, keys), sizeof(struct key_ring));
    free(container_of(keys, struct key_ring, keys));
}

bool keys_can_encrypt(const struct keys *keys)
{
    return keys->recipient_count > 0 || keys->passphrase_bytes > 0;
}

bool keys_can_decrypt(const struct keys *keys)
{
    return keys->identity_count > 0 || keys->passphrase_bytes > 0;
}

uint64_t keys_sum_recipients(const struct keys *keys)
{
    uint64_t sum = keys->passphrase_bytes > 0;

    for (size_t i = 0; i < keys->recipient_count; i++)
        sum += load_u64(keys->recipients[i]);
    return sum;
}
