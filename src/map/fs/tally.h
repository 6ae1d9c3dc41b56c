/* A checksum of a set of clusters that does not depend on their order, nor on how they are cut into runs. So
 * what a file system's files own can be compared with what its bitmap has in use, in constant memory. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Starts zeroed. */
struct tally {
    uint64_t count;
    uint64_t sum;
};

/* SplitMix64's finalizer. */
static inline uint64_t tally_hash(uint64_t value)
{
    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

/* Where two runs touch, the end of one cancels the start of the other. */
static inline void tally_add(struct tally *tally, uint64_t first, uint64_t count)
{
    tally->count += count;
    tally->sum += tally_hash(first + count) - tally_hash(first);
}

static inline bool tallies_agree(struct tally a, struct tally b)
{
    return a.count == b.count && a.sum == b.sum;
}
