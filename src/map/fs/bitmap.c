#include "map/fs/bitmap.h"

#include "base/bytes.h"

static bool bit_at(const uint8_t *bits, uint64_t index)
{
    return (bits[index / 8] >> index % 8 & 1) != 0;
}

static uint64_t end_of_run(const uint8_t *bits, uint64_t start, uint64_t count)
{
    const bool is_used = bit_at(bits, start);
    const uint64_t same_word = is_used ? UINT64_MAX : 0;
    uint64_t at = start;

    while (at < count && bit_at(bits, at) == is_used) {
        const bool can_leap = at % 64 == 0 && at + 64 <= count && load_u64(bits + at / 8) == same_word;

        at += can_leap ? 64 : 1;
    }
    return at;
}

bool bitmap_scan_run(struct bitmap_scan *scan, bool is_used, uint64_t count)
{
    const uint64_t first = scan->position;
    const uint64_t start = scan->origin_bytes + first * scan->cluster_bytes;

    scan->position += count;
    if (!is_used)
        return query_add_free(scan->query, (struct range){start, start + count * scan->cluster_bytes});
    tally_add(&scan->used, first, count);
    return true;
}

bool bitmap_scan(struct bitmap_scan *scan, const uint8_t *bits, uint64_t count)
{
    for (uint64_t at = 0; at < count;) {
        const uint64_t end = end_of_run(bits, at, count);

        if (!bitmap_scan_run(scan, bit_at(bits, at), end - at))
            return false;
        at = end;
    }
    return true;
}
