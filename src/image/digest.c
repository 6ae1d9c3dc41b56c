#include "image/digest.h"

#include "base/bytes.h"
#include "base/sha256_choice.h"
#include "base/sha256_pair.h"

#include <openssl/evp.h>

enum {
    MASK_BYTES = LEAF_PAGES / 8
};

_Static_assert(1 + 2 * LEAF_PAGES <= SHA256_PARTS_MAX,
               "a message holds a mask, and each page with its metadata");

/* Naming the algorithm only once saves looking it up for every leaf. */
void hasher_begin(struct hasher *hasher)
{
    const EVP_MD *algorithm = hasher->context == NULL ? EVP_sha256() : NULL;

    if (hasher->context == NULL)
        hasher->context = EVP_MD_CTX_new();
    if (hasher->context == NULL || EVP_DigestInit_ex2(hasher->context, algorithm, NULL) != 1)
        hasher->broken = true;
}

void hasher_add(struct hasher *hasher, const void *bytes, size_t count)
{
    if (!hasher->broken)
        hasher->broken = EVP_DigestUpdate(hasher->context, bytes, count) != 1;
}

bool hasher_end(struct hasher *hasher, uint8_t digest[DIGEST_BYTES], struct error *error)
{
    if (!hasher->broken)
        hasher->broken = EVP_DigestFinal_ex(hasher->context, digest, NULL) != 1;
    if (hasher->broken)
        return fail(error, NSCLONE_FAILED, "libcrypto cannot compute SHA-256");
    return true;
}

void hasher_close(struct hasher *hasher)
{
    EVP_MD_CTX_free(hasher->context);
    hasher->context = NULL;
}

/* Returns whether the metadata of a leaf's blocks is all zeros. Unless `message` is NULL, also adds that
 * metadata to it. */
static bool visit_metadata(struct sha256_message *message, const struct batch *batch, uint64_t start)
{
    static const uint8_t zeros[BLOCK_BYTES_MAX];
    const uint64_t step = max_u64(PAGE_BYTES, batch->payload.block_size);
    const size_t bytes = payload_metadata_bytes(batch->payload, step);
    bool all_zero = true;

    for (uint64_t at = start; bytes > 0 && at < start + LEAF_BYTES; at += step) {
        const struct payload held = batch_at(batch, at);

        if (message != NULL)
            sha256_message_add(message, held.data != NULL ? held.metadata : zeros, bytes);
        all_zero = all_zero && (held.data == NULL || is_zero(held.metadata, bytes));
    }
    return all_zero;
}

/* Lists what a leaf's digest covers: the `mask` of the pages that are not zeros, those pages, and any
 * metadata. Returns false for a leaf of zeros, which is not hashed. */
static bool describe_leaf(const struct batch *batch, uint64_t start, uint8_t mask[MASK_BYTES],
                          struct sha256_message *message)
{
    const bool has_metadata = !visit_metadata(NULL, batch, start);

    memset(mask, 0, MASK_BYTES);
    sha256_message_add(message, mask, MASK_BYTES);
    for (size_t i = 0; i < LEAF_PAGES; i++) {
        const uint8_t *page = batch_at(batch, start + i * PAGE_BYTES).data;

        if (page != NULL && !is_zero(page, PAGE_BYTES)) {
            mask[i / 8] |= (uint8_t)(1U << i % 8);
            sha256_message_add(message, page, PAGE_BYTES);
        }
    }
    if (has_metadata)
        visit_metadata(message, batch, start);
    return has_metadata || !is_zero(mask, MASK_BYTES);
}

static bool hash_message(struct hasher *hasher, const struct sha256_message *message,
                         uint8_t digest[DIGEST_BYTES], struct error *error)
{
    hasher_begin(hasher);
    for (size_t i = 0; i < message->part_count; i++)
        hasher_add(hasher, message->parts[i].bytes, message->parts[i].count);
    return hasher_end(hasher, digest, error);
}

bool digest_leaves(struct hasher *hasher, const struct batch *batch, const struct leaf_list *leaves,
                   uint8_t (*digests)[DIGEST_BYTES], struct error *error)
{
    const bool in_pairs = leaves->count > 1 && sha256_pair_is_faster();
    uint8_t masks[BATCH_LEAVES_MAX][MASK_BYTES];
    struct sha256_pair pair = {0};

    for (size_t i = 0; i < leaves->count; i++) {
        struct sha256_message message = {0};

        if (!describe_leaf(batch, batch->leaves[leaves->indexes[i]].start, masks[i], &message))
            memset(digests[i], 0, DIGEST_BYTES);
        else if (in_pairs)
            sha256_pair_add(&pair, &message, digests[i]);
        else if (!hash_message(hasher, &message, digests[i], error))
            return false;
    }
    if (in_pairs)
        sha256_pair_finish(&pair);
    return true;
}

bool digest_patches(struct hasher *hasher, const struct batch *batch, uint8_t digest[DIGEST_BYTES],
                    struct error *error)
{
    uint8_t digests[BATCH_LEAVES_MAX][DIGEST_BYTES];
    struct leaf_list patched = {0};

    for (size_t i = 0; i < batch->leaf_count; i++) {
        if (batch->leaves[i].is_patched)
            patched.indexes[patched.count++] = i;
    }
    if (patched.count == 0) {
        memset(digest, 0, DIGEST_BYTES);
        return true;
    }
    if (!digest_leaves(hasher, batch, &patched, digests, error))
        return false;
    hasher_begin(hasher);
    hasher_add(hasher, digests, patched.count * DIGEST_BYTES);
    return hasher_end(hasher, digest, error);
}

static void add_number(struct hasher *hasher, uint64_t number)
{
    const uint64_t stored = htole64(number);

    hasher_add(hasher, &stored, sizeof stored);
}

void digest_disk_begin(struct hasher *hasher, uint64_t size_bytes)
{
    hasher_begin(hasher);
    add_number(hasher, size_bytes);
}

void digest_disk_add_leaf(struct hasher *hasher, uint64_t start, const uint8_t digest[DIGEST_BYTES])
{
    if (is_zero(digest, DIGEST_BYTES))
        return;
    add_number(hasher, start);
    hasher_add(hasher, digest, DIGEST_BYTES);
}

void digest_disk_add(struct hasher *hasher, const struct batch *batch)
{
    for (size_t i = 0; i < batch->leaf_count; i++)
        digest_disk_add_leaf(hasher, batch->leaves[i].start, batch->leaves[i].digest);
}

bool digest_text(const char *text, uint8_t digest[DIGEST_BYTES], struct error *error)
{
    CLEANUP(hasher_close) struct hasher hasher = {0};

    hasher_begin(&hasher);
    hasher_add(&hasher, text, strlen(text));
    return hasher_end(&hasher, digest, error);
}
