#include "base/bytes.h"

#include "base/units.h"

#include <sys/mman.h>

/* The dynamic loader picks the widest vectors that the processor has. It does so before the thread sanitizer
 * can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_THREAD__)
#define WIDEST_VECTORS __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define WIDEST_VECTORS
#endif

typedef uint64_t vector __attribute__((vector_size(64), aligned(1), may_alias));

enum {
    STEP_VECTORS = 16,
    STEP_BYTES = STEP_VECTORS * sizeof(vector)
};

WIDEST_VECTORS static bool steps_are_zero(const vector *vectors, size_t steps)
{
    for (; steps > 0; steps--, vectors += STEP_VECTORS) {
        vector bits = vectors[0];

#pragma GCC unroll 16
        for (size_t i = 1; i < STEP_VECTORS; i++)
            bits |= vectors[i];
        if ((bits[0] | bits[1] | bits[2] | bits[3] | bits[4] | bits[5] | bits[6] | bits[7]) != 0)
            return false;
    }
    return true;
}

bool is_zero(const uint8_t *bytes, size_t count)
{
    static const uint8_t zeros[STEP_BYTES];
    const size_t rest = count % STEP_BYTES;

    return count == 0 || (bytes[0] == 0 && steps_are_zero((const vector *)bytes, count / STEP_BYTES) &&
                          memcmp(bytes + count - rest, zeros, rest) == 0);
}

/* Huge pages save most page faults and give the kernel long segments, but need an aligned address. */
uint8_t *buffer_new_inherited(size_t bytes, struct error *error)
{
    const size_t length = align_up(bytes, LEAF_BYTES);
    uint8_t *area =
        mmap(NULL, length + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (area == MAP_FAILED) {
        error_set(error, NSCLONE_FAILED, "out of memory");
        return NULL;
    }

    const size_t skip = align_up((uintptr_t)area, HUGE_PAGE_BYTES) - (uintptr_t)area;

    if (skip > 0)
        munmap(area, skip);
    munmap(area + skip + length, HUGE_PAGE_BYTES - skip);
    madvise(area + skip, length, MADV_HUGEPAGE);
    return area + skip;
}

/* A watchdog may be forked at any time. Every page of an inherited buffer would then fault again, perhaps in
 * a live copy's pause, and an older kernel could deliver a direct read that is in flight to the child's page.
 */
uint8_t *buffer_new(size_t bytes, struct error *error)
{
    uint8_t *buffer = buffer_new_inherited(bytes, error);

    if (buffer != NULL)
        madvise(buffer, align_up(bytes, LEAF_BYTES), MADV_DONTFORK);
    return buffer;
}

void buffer_free(uint8_t *buffer, size_t bytes)
{
    if (buffer != NULL)
        munmap(buffer, align_up(bytes, LEAF_BYTES));
}
