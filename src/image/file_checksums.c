#include "image/file_checksums.h"

#include "base/crc32c.h"

#define SEGMENT_BYTES_MIN (256 * KIB)

uint32_t file_checksum_before(const struct file_checksums *checksums, uint32_t index)
{
    return index > 0 ? checksums->crcs[index - 1] : 0;
}

uint64_t file_segment_start(const struct file_checksums *checksums, uint32_t index)
{
    return min_u64(index * checksums->segment_bytes, checksums->file_bytes);
}

static void begin_segment(struct file_checksums *checksums)
{
    if (checksums->count == FILE_SEGMENTS_MAX) {
        checksums->count /= 2;
        checksums->segment_bytes *= 2;
        for (uint32_t i = 0; i < checksums->count; i++)
            checksums->crcs[i] = checksums->crcs[2 * i + 1];
    }
    checksums->crcs[checksums->count] = file_checksum_before(checksums, checksums->count);
    checksums->count++;
}

void file_checksums_add(void *checksums, const uint8_t *bytes, size_t count)
{
    struct file_checksums *sums = checksums;

    sums->segment_bytes = max_u64(sums->segment_bytes, SEGMENT_BYTES_MIN);
    while (count > 0) {
        if (sums->file_bytes == sums->count * sums->segment_bytes)
            begin_segment(sums);

        const size_t piece = min_u64(count, sums->count * sums->segment_bytes - sums->file_bytes);
        uint32_t *crc = &sums->crcs[sums->count - 1];

        *crc = crc32c_extend(*crc, bytes, piece);
        sums->file_bytes += piece;
        bytes += piece;
        count -= piece;
    }
}
