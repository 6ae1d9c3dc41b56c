#include "image/fingerprint.h"

#include "base/bytes.h"

#include <assert.h>
#include <openssl/evp.h>
#include <sys/random.h>

enum {
    NONCE_BYTES = 12,
    TAG_BYTES = 16,
};

struct fingerprinter {
    uint32_t threads;
    EVP_CIPHER_CTX *ciphers[]; /* for each thread */
};

DEFINE_CLEANUP(fingerprinter_free, struct fingerprinter)

bool fingerprint_key_generate(struct fingerprint_key *key, struct error *error)
{
    if (getrandom(key->bytes, sizeof key->bytes, 0) != sizeof key->bytes)
        return fail(error, NSCLONE_FAILED, "cannot get random bytes: %m");
    return true;
}

static bool crypto_failed(struct error *error)
{
    return fail(error, NSCLONE_FAILED, "libcrypto cannot compute AES-GMAC");
}

struct fingerprinter *fingerprinter_new(const struct fingerprint_key *key, uint32_t threads,
                                        struct error *error)
{
    CLEANUP(fingerprinter_freep)
    struct fingerprinter *self = allocate(1, sizeof *self + threads * sizeof(EVP_CIPHER_CTX *), error);

    if (self == NULL)
        return NULL;
    self->threads = threads;
    for (uint32_t i = 0; i < threads; i++) {
        self->ciphers[i] = EVP_CIPHER_CTX_new();
        if (self->ciphers[i] == NULL ||
            EVP_EncryptInit_ex2(self->ciphers[i], EVP_aes_128_gcm(), key->bytes, NULL, NULL) != 1) {
            crypto_failed(error);
            return NULL;
        }
    }
    return TAKE(self);
}

void fingerprinter_free(struct fingerprinter *fingerprinter)
{
    for (uint32_t i = 0; fingerprinter != NULL && i < fingerprinter->threads; i++)
        EVP_CIPHER_CTX_free(fingerprinter->ciphers[i]);
    free(fingerprinter);
}

static bool add_bytes(EVP_CIPHER_CTX *cipher, const uint8_t *bytes, size_t count)
{
    int ignored = 0;

    return EVP_EncryptUpdate(cipher, NULL, &ignored, bytes, (int)count) == 1;
}

/* The metadata of the blocks that share bytes with the page. As in a leaf's digest, metadata of zeros counts
 * as none. */
static bool add_metadata(EVP_CIPHER_CTX *cipher, const struct batch *batch, uint64_t page)
{
    if (batch->payload.metadata_size == 0)
        return true;

    const uint64_t unit = max_u64(PAGE_BYTES, batch->payload.block_size);
    const struct payload blocks = batch_at(batch, align_down(page, unit));
    const size_t bytes = payload_metadata_bytes(blocks, unit);

    if (is_zero(blocks.metadata, bytes))
        return true;
    return add_bytes(cipher, blocks.metadata, bytes);
}

/* GMAC is GCM without a plaintext. The nonce is fixed, since equal pages must get equal fingerprints. That
 * gives the key away to whoever sees them, so they are as secret as the key, which lies beside them. */
static bool fingerprint_page(EVP_CIPHER_CTX *cipher, const struct batch *batch, const struct extent *data,
                             uint64_t page, uint64_t *fingerprint)
{
    static const uint8_t nonce[NONCE_BYTES];
    uint8_t tag[TAG_BYTES];
    int ignored = 0;

    if (EVP_EncryptInit_ex2(cipher, NULL, NULL, nonce, NULL) != 1 ||
        !add_bytes(cipher, batch->payload.data + data->position + (page - data->start), PAGE_BYTES) ||
        !add_metadata(cipher, batch, page))
        return false;
    if (EVP_EncryptFinal_ex(cipher, tag, &ignored) != 1 ||
        EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_GET_TAG, TAG_BYTES, tag) != 1)
        return false;
    *fingerprint = load_u64(tag);
    return true;
}

bool fingerprint_leaf(struct fingerprinter *fingerprinter, uint32_t thread, struct batch *batch, size_t leaf,
                      struct error *error)
{
    uint64_t *fingerprints = batch->leaves[leaf].fingerprints;
    const struct range range = batch_leaf_range(batch, &batch->leaves[leaf]);
    const struct extent *extent = &batch->extents[batch_extent_at(batch, range.start)];

    assert(thread < fingerprinter->threads);
    for (size_t i = 0; i < LEAF_PAGES; i++) {
        const uint64_t page = range.start + i * PAGE_BYTES;

        fingerprints[i] = FINGERPRINT_NONE;
        while (extent->end <= page && page < range.end)
            extent++;
        if (extent->kind != EXTENT_DATA || extent->end < page + PAGE_BYTES)
            continue;
        if (!fingerprint_page(fingerprinter->ciphers[thread], batch, extent, page, &fingerprints[i]))
            return crypto_failed(error);
    }
    return true;
}

bool fingerprint_batch(void *worker, uint32_t thread, struct batch *batch, struct error *error)
{
    for (size_t leaf = 0; leaf < batch->leaf_count; leaf++) {
        if (!fingerprint_leaf(worker, thread, batch, leaf, error))
            return false;
    }
    return true;
}
