/* Sizes and the arithmetic on them. No unit needs to be a power of two. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)

#define SECTOR_BYTES UINT64_C(512)
#define PAGE_BYTES (4 * KIB) /* the unit of zero detection and of stored data, whatever the CPU's page is */
#define HUGE_PAGE_BYTES (2 * MIB)
#define LEAF_BYTES (64 * KIB)
#define DISK_BYTES_MAX ((UINT64_C(1) << 60) - LEAF_BYTES)

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* Bytes from `start` up to, but not including, `end`. */
struct range {
    uint64_t start;
    uint64_t end;
};

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

/* The tighter of two limits, where 0 is no limit. */
static inline uint64_t tighter_limit(uint64_t a, uint64_t b)
{
    return a == 0 || b == 0 ? a + b : min_u64(a, b);
}

static inline bool is_power_of_two(uint64_t value)
{
    return value != 0 && (value & (value - 1)) == 0;
}

static inline bool ranges_overlap(struct range a, struct range b)
{
    return max_u64(a.start, b.start) < min_u64(a.end, b.end);
}

/* For qsort: orders ranges, or structs that begin with one, by their start. */
static inline int compare_range_starts(const void *left, const void *right)
{
    const struct range *a = left;
    const struct range *b = right;

    return (a->start > b->start) - (a->start < b->start);
}

static inline uint64_t align_down(uint64_t value, uint64_t unit)
{
    return value - value % unit;
}

static inline uint64_t align_up(uint64_t value, uint64_t unit)
{
    return align_down(value + unit - 1, unit);
}

/* The least common multiple of `unit` and `other`; `unit` itself if `other` is 0 or the result would exceed
 * `limit`. */
static inline uint64_t common_multiple(uint64_t unit, uint64_t other, uint64_t limit)
{
    uint64_t divisor = unit;

    if (other == 0)
        return unit;
    for (uint64_t rest = other; rest != 0;) {
        const uint64_t next = divisor % rest;

        divisor = rest;
        rest = next;
    }
    return unit / divisor > limit / other ? unit : unit / divisor * other;
}
