#include "base/crc32c.h"

#include "base/bytes.h"

#include <pthread.h>

#define POLYNOMIAL UINT32_C(0x82f63b78)

static uint32_t tables[8][256];

static void fill_tables(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;

        for (int bit = 0; bit < 64; bit++) {
            crc = crc >> 1 ^ ((crc & 1) != 0 ? POLYNOMIAL : 0);
            if (bit % 8 == 7)
                tables[bit / 8][byte] = crc;
        }
    }
}

static uint32_t by_tables(uint32_t crc, const uint8_t *bytes, size_t count)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, fill_tables);
    for (; count >= 8; bytes += 8, count -= 8) {
        const uint64_t word = load_u64(bytes) ^ crc;

        crc = 0;
        for (int i = 0; i < 8; i++)
            crc ^= tables[7 - i][word >> (8 * i) & 0xff];
    }
    for (; count > 0; bytes++, count--)
        crc = crc >> 8 ^ tables[0][(crc ^ *bytes) & 0xff];
    return crc;
}

#if defined(__x86_64__)
#define STRAND_BYTES ((size_t)16384)
#define STRAND_FACTOR UINT32_C(0xbf455269) /* x to the power of a strand's bits, modulo the polynomial */

/* What a CRC becomes over a strand of zeros. */
static uint32_t skip_strand(uint32_t crc)
{
    uint32_t product = 0;

    for (uint32_t bits = STRAND_FACTOR; bits != 0; bits <<= 1) {
        product ^= (bits >> 31) != 0 ? crc : 0;
        crc = crc >> 1 ^ ((crc & 1) != 0 ? POLYNOMIAL : 0);
    }
    return product;
}

/* The instruction takes three cycles, but can start in each. So three strands are summed side by side. */
__attribute__((target("sse4.2"))) static uint32_t by_instruction(uint64_t crc, const uint8_t *bytes,
                                                                 size_t count)
{
    for (; count >= 3 * STRAND_BYTES; bytes += 3 * STRAND_BYTES, count -= 3 * STRAND_BYTES) {
        uint64_t second = 0;
        uint64_t third = 0;

        for (size_t at = 0; at < STRAND_BYTES; at += 8) {
            crc = __builtin_ia32_crc32di(crc, load_u64(bytes + at));
            second = __builtin_ia32_crc32di(second, load_u64(bytes + STRAND_BYTES + at));
            third = __builtin_ia32_crc32di(third, load_u64(bytes + 2 * STRAND_BYTES + at));
        }
        crc = skip_strand(skip_strand((uint32_t)crc) ^ (uint32_t)second) ^ third;
    }
    for (size_t at = 0; at < count; at += 8)
        crc = __builtin_ia32_crc32di(crc, load_u64(bytes + at));
    return (uint32_t)crc;
}
#endif

uint32_t crc32c_extend(uint32_t so_far, const uint8_t *bytes, size_t count)
{
    uint32_t crc = ~so_far;
    size_t done = 0;

#if defined(__x86_64__)
    if (__builtin_cpu_supports("sse4.2")) {
        done = count - count % 8;
        crc = by_instruction(crc, bytes, done);
    }
#endif
    return ~by_tables(crc, bytes + done, count - done);
}

uint32_t crc32c(const uint8_t *bytes, size_t count)
{
    return crc32c_extend(0, bytes, count);
}
