#include "peer/leaf_entry.h"

#include "base/bytes.h"

enum {
    VERSION_1_BYTES = 48,

    /* An entry of version 2 starts with these flags and a mask of the pages that have fingerprints. */
    HAS_LENGTH = 1 << 0,
    HAS_DIGEST = 1 << 1,
    HEAD_BYTES = 3,
};

_Static_assert(HEAD_BYTES + sizeof(uint64_t) + ABRIDGED_DIGEST_BYTES +
                       (size_t)LEAF_PAGES * ABRIDGED_FINGERPRINT_BYTES <=
                   LEAF_ENTRY_BYTES_MAX,
               "the longest entry fits");

static void put_digest(uint8_t **cursor, const struct leaf_digest *leaf, size_t bytes)
{
    put_bytes(cursor, leaf->digest, bytes);
    if (leaf_has_unreadable(leaf))
        memset(*cursor - bytes, UINT8_MAX, bytes);
}

static void encode_abridged(const struct leaf_digest *leaf, uint8_t **cursor)
{
    const uint64_t length = leaf->range.end - leaf->range.start;
    const bool is_readable = !leaf_has_unreadable(leaf);
    const bool has_digest = !is_readable || !is_zero(leaf->digest, DIGEST_BYTES);
    const uint8_t flags = (length != LEAF_BYTES ? HAS_LENGTH : 0) | (has_digest ? HAS_DIGEST : 0);
    uint32_t pages = 0;

    for (size_t page = 0; is_readable && page < LEAF_PAGES; page++) {
        if (leaf->fingerprints[page] != FINGERPRINT_NONE)
            pages |= UINT32_C(1) << page;
    }
    put_bytes(cursor, &flags, sizeof flags);
    put_u16(cursor, (uint16_t)pages);
    if (length != LEAF_BYTES)
        put_u64(cursor, length);
    if (has_digest)
        put_digest(cursor, leaf, ABRIDGED_DIGEST_BYTES);
    for (size_t page = 0; page < LEAF_PAGES; page++) {
        const uint64_t stored = htole64(leaf->fingerprints[page]);

        if ((pages >> page & 1) != 0)
            put_bytes(cursor, &stored, ABRIDGED_FINGERPRINT_BYTES);
    }
}

size_t leaf_entry_encode(enum protocol_version version, const struct leaf_digest *leaf,
                         uint8_t entry[LEAF_ENTRY_BYTES_MAX])
{
    uint8_t *cursor = entry;

    if (version >= PROTOCOL_PAGES) {
        encode_abridged(leaf, &cursor);
    } else {
        put_u64(&cursor, leaf->range.start);
        put_u64(&cursor, leaf->range.end);
        put_digest(&cursor, leaf, DIGEST_BYTES);
    }
    return (size_t)(cursor - entry);
}

size_t leaf_entry_bytes(enum protocol_version version, const uint8_t *entry, size_t bytes)
{
    if (version < PROTOCOL_PAGES)
        return VERSION_1_BYTES;
    if (bytes < HEAD_BYTES)
        return HEAD_BYTES;
    return HEAD_BYTES + ((entry[0] & HAS_LENGTH) != 0 ? sizeof(uint64_t) : 0) +
           ((entry[0] & HAS_DIGEST) != 0 ? ABRIDGED_DIGEST_BYTES : 0) +
           (size_t)__builtin_popcount(load_u16(entry + 1)) * ABRIDGED_FINGERPRINT_BYTES;
}

static bool decode_abridged(const uint8_t *cursor, uint64_t start, struct leaf_digest *leaf)
{
    const uint8_t flags = *cursor++;
    const uint32_t pages = take_u16(&cursor);

    leaf->range = (struct range){start, start + ((flags & HAS_LENGTH) != 0 ? take_u64(&cursor) : LEAF_BYTES)};
    if ((flags & HAS_DIGEST) != 0)
        take_bytes(&cursor, leaf->digest, ABRIDGED_DIGEST_BYTES);
    for (size_t page = 0; page < LEAF_PAGES; page++) {
        uint64_t stored = 0;

        if ((pages >> page & 1) != 0)
            take_bytes(&cursor, &stored, ABRIDGED_FINGERPRINT_BYTES);
        leaf->fingerprints[page] = le64toh(stored);
    }
    return flags <= (HAS_LENGTH | HAS_DIGEST);
}

bool leaf_entry_decode(enum protocol_version version, const uint8_t *entry, uint64_t reached,
                       struct leaf_digest *leaf)
{
    *leaf = (struct leaf_digest){0};
    if (version >= PROTOCOL_PAGES) {
        if (!decode_abridged(entry, reached, leaf))
            return false;
    } else {
        leaf->range.start = take_u64(&entry);
        leaf->range.end = take_u64(&entry);
        take_bytes(&entry, leaf->digest, DIGEST_BYTES);
    }
    return reached <= leaf->range.start && leaf->range.start < leaf->range.end &&
           leaf->range.end <= DISK_BYTES_MAX;
}
