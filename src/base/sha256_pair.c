#include "base/sha256_pair.h"

#include "base/bytes.h"
#include "base/units.h"

#include <assert.h>
#include <stdlib.h>

enum {
    END_MARK = 0x80,
    LENGTH_BYTES = 8,
};

#if defined(__x86_64__)
#include <cpuid.h>
#include <immintrin.h>

#define WITH_SHA __attribute__((target("sha,sse4.1")))
#define INLINE_WITH_SHA WITH_SHA __attribute__((always_inline)) inline

enum {
    QUADS = 16, /* of four rounds, in a block */
    FEATURES_LEAF = 7,
    /* For _mm_shuffle_epi32. */
    REVERSED = 0x1b,
    UPPER_HALF = 0x0e,
};

/* FIPS 180-4, section 4.2.2. */
static _Alignas(__m128i) const uint32_t round_constants[4 * QUADS] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2};

/* One message in the processor's registers. The names of the state's words a to h are the standard's, from
 * the highest place of a register to the lowest. */
struct registers {
    __m128i abef;
    __m128i cdgh;
    __m128i words[4]; /* the last sixteen of the message schedule, as a ring */
};

bool sha256_pair_is_supported(void)
{
    unsigned int eax = 0;
    unsigned int ebx = 0;
    unsigned int ecx = 0;
    unsigned int edx = 0;

    return __builtin_cpu_supports("sse4.1") &&
           __get_cpuid_count(FEATURES_LEAF, 0, &eax, &ebx, &ecx, &edx) != 0 && (ebx & bit_SHA) != 0;
}

static INLINE_WITH_SHA void load_state(struct registers *registers, const uint32_t *state)
{
    const __m128i abcd = _mm_shuffle_epi32(_mm_loadu_si128((const __m128i *)state), REVERSED);
    const __m128i efgh = _mm_shuffle_epi32(_mm_loadu_si128((const __m128i *)(state + 4)), REVERSED);

    registers->abef = _mm_unpackhi_epi64(efgh, abcd);
    registers->cdgh = _mm_unpacklo_epi64(efgh, abcd);
}

static INLINE_WITH_SHA void store_state(const struct registers *registers, uint32_t *state)
{
    const __m128i abcd = _mm_unpackhi_epi64(registers->cdgh, registers->abef);
    const __m128i efgh = _mm_unpacklo_epi64(registers->cdgh, registers->abef);

    _mm_storeu_si128((__m128i *)state, _mm_shuffle_epi32(abcd, REVERSED));
    _mm_storeu_si128((__m128i *)(state + 4), _mm_shuffle_epi32(efgh, REVERSED));
}

/* The first sixteen words are the block's, in big-endian order. The others follow from the sixteen before. */
static INLINE_WITH_SHA __m128i next_words(const __m128i words[4], const uint8_t *block, size_t quad)
{
    const __m128i swap_bytes = _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12);

    if (quad < 4)
        return _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)block + quad), swap_bytes);

    const __m128i newest = words[(quad + 3) % 4];
    const __m128i seven_back = _mm_alignr_epi8(newest, words[(quad + 2) % 4], sizeof(uint32_t));
    const __m128i oldest = _mm_sha256msg1_epu32(words[quad % 4], words[(quad + 1) % 4]);

    return _mm_sha256msg2_epu32(_mm_add_epi32(oldest, seven_back), newest);
}

/* After two rounds, the old a, b, e and f are the new c, d, g and h. So the two registers swap roles twice.
 */
static INLINE_WITH_SHA void four_rounds(struct registers *registers, const uint8_t *block, size_t quad)
{
    registers->words[quad % 4] = next_words(registers->words, block, quad);

    const __m128i sums =
        _mm_add_epi32(registers->words[quad % 4], _mm_load_si128((const __m128i *)round_constants + quad));

    registers->cdgh = _mm_sha256rnds2_epu32(registers->cdgh, registers->abef, sums);
    registers->abef =
        _mm_sha256rnds2_epu32(registers->abef, registers->cdgh, _mm_shuffle_epi32(sums, UPPER_HALF));
}

static INLINE_WITH_SHA void add_state(struct registers *registers, const struct registers *before)
{
    registers->abef = _mm_add_epi32(registers->abef, before->abef);
    registers->cdgh = _mm_add_epi32(registers->cdgh, before->cdgh);
}

/* The two may be the same lane. */
WITH_SHA static void hash_blocks(struct sha256_lane *first, struct sha256_lane *second, size_t count)
{
    const uint8_t *first_blocks = first->blocks;
    const uint8_t *second_blocks = second->blocks;
    struct registers one = {0};
    struct registers two = {0};

    load_state(&one, first->state);
    load_state(&two, second->state);
    for (size_t at = 0; at < count * SHA256_BLOCK_BYTES; at += SHA256_BLOCK_BYTES) {
        const struct registers one_before = one;
        const struct registers two_before = two;

#pragma GCC unroll 16
        for (size_t quad = 0; quad < QUADS; quad++) {
            four_rounds(&one, first_blocks + at, quad);
            four_rounds(&two, second_blocks + at, quad);
        }
        add_state(&one, &one_before);
        add_state(&two, &two_before);
    }
    store_state(&one, first->state);
    store_state(&two, second->state);
}
#else
bool sha256_pair_is_supported(void)
{
    return false;
}

static void hash_blocks(struct sha256_lane *first, struct sha256_lane *second, size_t count)
{
    (void)first;
    (void)second;
    (void)count;
    abort();
}
#endif

void sha256_message_add(struct sha256_message *message, const uint8_t *bytes, size_t count)
{
    struct sha256_part *last = message->part_count > 0 ? &message->parts[message->part_count - 1] : NULL;

    if (count == 0)
        return;
    if (last != NULL && last->bytes + last->count == bytes) {
        last->count += count;
        return;
    }
    assert(message->part_count < SHA256_PARTS_MAX);
    message->parts[message->part_count++] = (struct sha256_part){bytes, count};
}

/* Takes bytes from the lane's next part, and returns where they are. */
static const uint8_t *take(struct sha256_lane *lane, size_t count)
{
    struct sha256_part *part = &lane->rest.parts[lane->next_part];
    const uint8_t *bytes = part->bytes;

    part->bytes += count;
    part->count -= count;
    lane->message_bytes += count;
    if (part->count == 0)
        lane->next_part++;
    return bytes;
}

/* The bytes that are left of the lane's next part; 0 at the end of the message. */
static size_t part_bytes(const struct sha256_lane *lane)
{
    return lane->next_part < lane->rest.part_count ? lane->rest.parts[lane->next_part].count : 0;
}

/* Completes the last `filled` bytes of a message to one or two blocks. */
static void pad(struct sha256_lane *lane, size_t filled)
{
    const size_t padded = align_up(filled + 1 + LENGTH_BYTES, SHA256_BLOCK_BYTES);
    const uint64_t bits = htobe64(lane->message_bytes * 8);

    memset(lane->gathered + filled, 0, padded - filled);
    lane->gathered[filled] = END_MARK;
    memcpy(lane->gathered + padded - LENGTH_BYTES, &bits, LENGTH_BYTES);
    lane->block_count = padded / SHA256_BLOCK_BYTES;
    lane->is_padded = true;
}

/* Whole blocks are hashed where they lie. A block that spans parts, or ends the message, is copied. */
static void find_blocks(struct sha256_lane *lane)
{
    size_t filled = 0;

    lane->block_count = part_bytes(lane) / SHA256_BLOCK_BYTES;
    if (lane->block_count > 0) {
        lane->blocks = take(lane, lane->block_count * SHA256_BLOCK_BYTES);
        return;
    }
    while (filled < SHA256_BLOCK_BYTES && part_bytes(lane) > 0) {
        const size_t count = min_u64(part_bytes(lane), SHA256_BLOCK_BYTES - filled);

        memcpy(lane->gathered + filled, take(lane, count), count);
        filled += count;
    }
    lane->blocks = lane->gathered;
    lane->block_count = 1;
    if (filled < SHA256_BLOCK_BYTES)
        pad(lane, filled);
}

static void store_digest(struct sha256_lane *lane)
{
    for (size_t i = 0; i < SHA256_STATE_WORDS; i++) {
        const uint32_t word = htobe32(lane->state[i]);

        memcpy(lane->digest + i * sizeof word, &word, sizeof word);
    }
    lane->digest = NULL;
}

static void pass_blocks(struct sha256_lane *lane, size_t count)
{
    lane->blocks += count * SHA256_BLOCK_BYTES;
    lane->block_count -= count;
    if (lane->block_count > 0)
        return;
    if (lane->is_padded)
        store_digest(lane);
    else
        find_blocks(lane);
}

/* A message that is left alone is hashed as both, which takes little longer than hashing it once. */
static void hash_until_one_ends(struct sha256_lane *first, struct sha256_lane *second)
{
    while (first->digest != NULL && second->digest != NULL) {
        const size_t count = min_u64(first->block_count, second->block_count);

        hash_blocks(first, second, count);
        pass_blocks(first, count);
        if (second != first)
            pass_blocks(second, count);
    }
}

void sha256_pair_add(struct sha256_pair *pair, const struct sha256_message *message, uint8_t *digest)
{
    struct sha256_lane *lane = &pair->lanes[pair->lanes[0].digest == NULL ? 0 : 1];

    /* The state is that of FIPS 180-4, section 5.3.3. */
    *lane = (struct sha256_lane){.digest = digest,
                                 .state = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f,
                                           0x9b05688c, 0x1f83d9ab, 0x5be0cd19},
                                 .rest = *message};
    find_blocks(lane);
    hash_until_one_ends(&pair->lanes[0], &pair->lanes[1]);
}

void sha256_pair_finish(struct sha256_pair *pair)
{
    for (size_t i = 0; i < COUNT_OF(pair->lanes); i++)
        hash_until_one_ends(&pair->lanes[i], &pair->lanes[i]);
}
