/* SHA-256 in pairs, and the digests of leaves by either method, against libcrypto. CRC-32C against its
 * definition. */
#include "support.h"

#include "base/crc32c.h"
#include "base/sha256_pair.h"
#include "image/digest.h"

#include <openssl/sha.h>

enum {
    MESSAGES = 5,
    MASKS = 1 << LEAF_PAGES,
    LEAVES_AT_ONCE = 61,
    SKIP_STATUS = 77, /* as in tests/harness.sh */
};

static bool uses_pairs;
static uint8_t noise[2 * LEAF_BYTES + 4 * KIB];

bool __wrap_sha256_pair_is_faster(void)
{
    return uses_pairs;
}

static int make_noise(void **state)
{
    (void)state;
    fill_noise(noise, sizeof noise, 1);
    return 0;
}

static void need_sha_instructions(void)
{
    if (sha256_pair_is_supported())
        return;
    fputs("cannot run: this processor has no SHA instructions of x86-64\n", stderr);
    exit(SKIP_STATUS);
}

static void expect_sha256(const uint8_t *digest, const uint8_t *bytes, size_t count)
{
    uint8_t expected[DIGEST_BYTES];

    SHA256(bytes, count, expected);
    context("%zu bytes", count);
    expect(memcmp(digest, expected, DIGEST_BYTES) == 0);
}

/* Neighbours in the queue differ in length and alignment, and an odd number leaves one message alone. */
static void check_lengths_from(size_t first)
{
    static struct sha256_pair pair;
    uint8_t digests[MESSAGES][DIGEST_BYTES];

    for (size_t i = 0; i < MESSAGES; i++) {
        struct sha256_message message = {0};

        sha256_message_add(&message, noise + i, first + i);
        sha256_pair_add(&pair, &message, digests[i]);
    }
    sha256_pair_finish(&pair);
    for (size_t i = 0; i < MESSAGES; i++)
        expect_sha256(digests[i], noise + i, first + i);
}

/* Every length up to two pages. With LONG, up to the largest leaf with its metadata. */
static void pairs_agree_at_every_length(void **state)
{
    const size_t longest = is_long_run() ? 2 * LEAF_BYTES + 2 : 2 * PAGE_BYTES;

    (void)state;
    need_sha_instructions();
    for (size_t first = 0; first <= longest; first += MESSAGES)
        check_lengths_from(first);
}

static void pairs_agree_wherever_a_message_is_cut(void **state)
{
    static struct sha256_pair pair;
    uint8_t whole[4 * SHA256_BLOCK_BYTES];

    (void)state;
    need_sha_instructions();
    for (size_t first = 0; first <= 130; first++) {
        for (size_t second = 0; second <= 70; second++) {
            const size_t counts[] = {first, second, (first + second) % 53};
            struct sha256_message message = {0};
            uint8_t digests[2][DIGEST_BYTES];
            size_t total = 0;

            for (size_t i = 0; i < COUNT_OF(counts); total += counts[i++]) {
                sha256_message_add(&message, noise + 1000 * i, counts[i]);
                memcpy(whole + total, noise + 1000 * i, counts[i]);
            }
            sha256_pair_add(&pair, &message, digests[0]);
            sha256_pair_add(&pair, &message, digests[1]);
            sha256_pair_finish(&pair);
            expect_sha256(digests[0], whole, total);
            expect_sha256(digests[1], whole, total);
        }
    }
}

/* A leaf as docs/format.md defines its digest. */
struct spelled_leaf {
    uint8_t bytes[2 + 2 * LEAF_BYTES];
    size_t count;
};

/* The pages outside the mask are holes in every other leaf, and stored zeros in the rest. */
static void add_leaf(struct batch *batch, uint32_t mask)
{
    const bool stores_zeros = batch->range.end / LEAF_BYTES % 2 == 0;

    for (uint32_t page = 0; page < LEAF_PAGES; page++)
        batch_append(batch, stores_zeros || (mask >> page & 1) != 0 ? EXTENT_DATA : EXTENT_HOLE,
                     batch->range.end + PAGE_BYTES);
}

static void fill_leaf(struct batch *batch, uint64_t start, uint32_t mask, struct spelled_leaf *spelled)
{
    const size_t metadata_bytes = payload_metadata_bytes(batch->payload, PAGE_BYTES);

    spelled->bytes[0] = (uint8_t)mask;
    spelled->bytes[1] = (uint8_t)(mask >> 8);
    spelled->count = 2;
    for (uint32_t page = 0; page < LEAF_PAGES; page++) {
        uint8_t *data = batch_at(batch, start + page * PAGE_BYTES).data;

        if ((mask >> page & 1) != 0) {
            memcpy(data, noise + mask + page, PAGE_BYTES);
            memcpy(spelled->bytes + spelled->count, data, PAGE_BYTES);
            spelled->count += PAGE_BYTES;
        } else if (data != NULL) {
            memset(data, 0, PAGE_BYTES);
        }
    }
    for (uint32_t page = 0; metadata_bytes > 0 && page < LEAF_PAGES; page++) {
        const struct payload held = batch_at(batch, start + page * PAGE_BYTES);

        memset(spelled->bytes + spelled->count, 0, metadata_bytes);
        if (held.data != NULL) {
            memcpy(held.metadata, noise + page, metadata_bytes);
            memcpy(spelled->bytes + spelled->count, held.metadata, metadata_bytes);
        }
        spelled->count += metadata_bytes;
    }
}

static void check_masks(struct batch *batch, uint32_t first, uint32_t stride)
{
    static struct spelled_leaf spelled;
    static struct leaf_list list;
    CLEANUP(hasher_close) struct hasher hasher = {0};
    uint8_t expected[LEAVES_AT_ONCE][DIGEST_BYTES] = {0};
    uint8_t digests[LEAVES_AT_ONCE][DIGEST_BYTES];
    struct error error;

    batch_reset(batch, 0);
    for (uint32_t i = 0; i < LEAVES_AT_ONCE; i++)
        add_leaf(batch, (first + i * stride) % MASKS);
    assert_true(batch_lay_out(batch, PAGE_BYTES));
    list.count = batch->leaf_count;
    for (size_t i = 0; i < list.count; i++) {
        const uint64_t start = batch->leaves[i].start;
        const uint32_t mask = (first + (uint32_t)(start / LEAF_BYTES) * stride) % MASKS;

        list.indexes[i] = i;
        fill_leaf(batch, start, mask, &spelled);
        if (mask != 0 || batch->payload.metadata_size != 0)
            SHA256(spelled.bytes, spelled.count, expected[i]);
    }
    assert_true(digest_leaves(&hasher, batch, &list, digests, &error));
    assert_memory_equal(digests, expected, list.count * DIGEST_BYTES);
}

/* A stride of 1 gives every mask. */
static void check_leaves(uint32_t block_size, uint32_t metadata_size, uint32_t stride)
{
    struct error error;
    struct batch *batch = batch_new(&error);

    assert_non_null(batch);
    batch->payload.block_size = block_size;
    batch->payload.metadata_size = metadata_size;
    for (uint32_t first = 0; first < MASKS; first += LEAVES_AT_ONCE * stride)
        check_masks(batch, first, stride);
    batch_free(batch);
}

/* The sanitizer makes the pairs slow, so its build takes a sample. */
static void leaves_agree_for_every_mask(void **state)
{
#if defined(__SANITIZE_ADDRESS__)
    const uint32_t stride = is_long_run() ? 1 : 61;
#else
    const uint32_t stride = 1;
#endif

    (void)state;
    uses_pairs = sha256_pair_is_supported();
    check_leaves(512, 0, stride);
    uses_pairs = false;
    check_leaves(512, 0, is_long_run() ? 1 : 61);
}

static void leaves_agree_with_metadata(void **state)
{
    static const uint32_t formats[][2] = {{512, 8}, {512, 7}, {512, 512}, {4096, 1}, {4096, 64}};

    (void)state;
    for (size_t i = 0; i < 2 * COUNT_OF(formats); i++) {
        uses_pairs = i % 2 == 0 && sha256_pair_is_supported();
        check_leaves(formats[i / 2][0], formats[i / 2][1], 541);
    }
}

static void the_crc_agrees_with_its_definition(void **state)
{
    uint32_t crc = UINT32_MAX;

    (void)state;
    assert_int_equal(crc32c((const uint8_t *)"123456789", 9), 0xe3069283);
    for (size_t count = 1; count < sizeof noise; count++) {
        crc ^= noise[count];
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ ((crc & 1) != 0 ? 0x82f63b78 : 0);
        if (count % 997 == 0 || (count + 9) % 16384 < 18) {
            assert_int_equal(crc32c(noise + 1, count), ~crc);
            assert_int_equal(crc32c_extend(crc32c(noise + 1, 1), noise + 2, count - 1), ~crc);
        }
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(pairs_agree_at_every_length),
        cmocka_unit_test(pairs_agree_wherever_a_message_is_cut),
        cmocka_unit_test(leaves_agree_for_every_mask),
        cmocka_unit_test(leaves_agree_with_metadata),
        cmocka_unit_test(the_crc_agrees_with_its_definition),
    };

    return run_cases(tests, COUNT_OF(tests), make_noise, argc, argv);
}
