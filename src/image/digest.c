#include "image/digest.h"

#include "base/bytes.h"

#include <openssl/evp.h>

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

/* Returns whether the metadata of a leaf's blocks is all zeros. Unless `hasher` is NULL, also hashes that
 * metadata. */
static bool visit_metadata(struct hasher *hasher, const struct batch *batch, uint64_t start)
{
    static const uint8_t zeros[BLOCK_BYTES_MAX];
    const uint64_t step = max_u64(PAGE_BYTES, batch->payload.block_size);
    const size_t bytes = payload_metadata_bytes(batch->payload, step);
    bool all_zero = true;

    for (uint64_t at = start; bytes > 0 && at < start + LEAF_BYTES; at += step) {
        const struct payload held = batch_at(batch, at);

        if (hasher != NULL)
            hasher_add(hasher, held.data != NULL ? held.metadata : zeros, bytes);
        all_zero = all_zero && (held.data == NULL || is_zero(held.metadata, bytes));
    }
    return all_zero;
}

bool digest_leaf(struct hasher *hasher, const struct batch *batch, uint64_t start,
                 uint8_t digest[DIGEST_BYTES], struct error *error)
{
    const bool has_metadata = !visit_metadata(NULL, batch, start);
    const uint8_t *pages[LEAF_PAGES];
    uint8_t mask[LEAF_PAGES / 8] = {0};
    size_t count = 0;

    for (size_t i = 0; i < LEAF_PAGES; i++) {
        const uint8_t *page = batch_at(batch, start + i * PAGE_BYTES).data;

        if (page != NULL && !is_zero(page, PAGE_BYTES)) {
            mask[i / 8] |= (uint8_t)(1U << i % 8);
            pages[count++] = page;
        }
    }
    if (count == 0 && !has_metadata) {
        memset(digest, 0, DIGEST_BYTES);
        return true;
    }
    hasher_begin(hasher);
    hasher_add(hasher, mask, sizeof mask);
    for (size_t i = 0; i < count; i++)
        hasher_add(hasher, pages[i], PAGE_BYTES);
    if (has_metadata)
        visit_metadata(hasher, batch, start);
    return hasher_end(hasher, digest, error);
}

bool digest_patches(struct hasher *hasher, const struct batch *batch, uint8_t digest[DIGEST_BYTES],
                    struct error *error)
{
    uint8_t digests[BATCH_LEAVES_MAX][DIGEST_BYTES];
    size_t count = 0;

    for (const struct leaf *leaf = batch->leaves; leaf < batch->leaves + batch->leaf_count; leaf++) {
        if (leaf->is_patched && !digest_leaf(hasher, batch, leaf->start, digests[count++], error))
            return false;
    }
    if (count == 0) {
        memset(digest, 0, DIGEST_BYTES);
        return true;
    }
    hasher_begin(hasher);
    hasher_add(hasher, digests, count * DIGEST_BYTES);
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
