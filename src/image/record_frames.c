#include "image/record_frames.h"

#include "base/bytes.h"
#include "image/record.h"

#include <pthread.h>

#define ZSTD_MAGIC UINT32_C(0xfd2fb528)
#define BLOCK_BYTES (128 * KIB)
#define FRAME_CONTENT_MAX GIB

enum {
    DESCRIPTOR = 0x80, /* a content size of four bytes; not single-segment, no checksum */
    WINDOW = 0x38,     /* 128 KiB */
    HEAD_BYTES = 10,
    RLE_BYTES = 4, /* a block header, and the byte to repeat */
    BLOCK_LAST = 1,
    BLOCK_RLE = 1 << 1,
    BLOCK_SIZE_SHIFT = 3,
};

/* zstd blocks that each expand to BLOCK_BYTES of zeros, enough for the longest frame. */
static uint8_t full_blocks[FRAME_CONTENT_MAX / BLOCK_BYTES * RLE_BYTES];

static void fill_blocks(void)
{
    for (uint8_t *cursor = full_blocks; cursor < full_blocks + sizeof full_blocks;)
        put_u32(&cursor, BLOCK_BYTES << BLOCK_SIZE_SHIFT | BLOCK_RLE);
}

static bool walk_zeros(uint64_t bytes, const struct frame_visitor *visitor, struct error *error)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, fill_blocks);
    while (bytes > 0) {
        const uint64_t content = min_u64(bytes, FRAME_CONTENT_MAX);
        const uint64_t full_count = (content - 1) / BLOCK_BYTES;
        uint8_t ends[HEAD_BYTES + RLE_BYTES];
        uint8_t *cursor = ends;

        put_u32(&cursor, ZSTD_MAGIC);
        put_bytes(&cursor, (const uint8_t[]){DESCRIPTOR, WINDOW}, 2);
        put_u32(&cursor, (uint32_t)content);
        put_u32(&cursor,
                (uint32_t)(content - full_count * BLOCK_BYTES) << BLOCK_SIZE_SHIFT | BLOCK_RLE | BLOCK_LAST);
        if (!visitor->zeros(visitor->context, ends, HEAD_BYTES, error) ||
            !visitor->zeros(visitor->context, full_blocks, full_count * RLE_BYTES, error) ||
            !visitor->zeros(visitor->context, ends + HEAD_BYTES, RLE_BYTES, error))
            return false;
        bytes -= content;
    }
    return true;
}

/* The length of the gap before run number `index`, or after the last run. */
static uint64_t gap_before(const struct batch *batch, size_t index)
{
    const uint64_t start =
        index == 0 ? batch->range.start : batch->runs[index - 1].start + batch->runs[index - 1].length;

    return (index == batch->run_count ? batch->range.end : batch->runs[index].start) - start;
}

bool record_frames_walk(const struct batch *batch, bool packed, struct frame_visitor visitor,
                        struct error *error)
{
    uint8_t *coded = batch->coded;

    for (size_t i = 0; i <= batch->frame_count; i++) {
        if (!packed && !walk_zeros(gap_before(batch, i), &visitor, error))
            return false;
        if (!visitor.data(visitor.context, coded, record_frame_bytes(batch, i), error))
            return false;
        if (i < batch->frame_count) /* a batch without data may have no `coded` */
            coded += batch->frames[i].coded_bytes;
    }
    return true;
}

static uint64_t zero_frame_bytes(uint64_t gap)
{
    return align_up(gap, FRAME_CONTENT_MAX) / FRAME_CONTENT_MAX * HEAD_BYTES +
           align_up(gap, BLOCK_BYTES) / BLOCK_BYTES * RLE_BYTES;
}

uint64_t record_zero_frame_bytes(const struct batch *batch, bool packed)
{
    uint64_t bytes = 0;

    for (size_t i = 0; !packed && i <= batch->run_count; i++)
        bytes += zero_frame_bytes(gap_before(batch, i));
    return bytes;
}

uint64_t record_frames_locate(const struct batch *batch, bool packed, uint64_t position, uint64_t *positions)
{
    for (size_t i = 0; i <= batch->frame_count; i++) {
        position += packed ? 0 : zero_frame_bytes(gap_before(batch, i));
        positions[i] = position;
        position += record_frame_bytes(batch, i);
    }
    return position;
}
