#include "image/record_frames.h"

#include "base/bytes.h"
#include "image/record.h"
#include "image/zstd_frame.h"

#include <pthread.h>

#define FRAME_CONTENT_MAX GIB

enum {
    RLE_BYTES = ZSTD_FRAME_BLOCK_HEAD_BYTES + 1
};

/* Full blocks of zeros, enough for the longest frame. */
static uint8_t full_blocks[FRAME_CONTENT_MAX / ZSTD_FRAME_BLOCK_BYTES * RLE_BYTES];

static void put_zeros(uint8_t **cursor, uint64_t bytes, bool is_last)
{
    zstd_frame_put_block_head(cursor, ZSTD_BLOCK_REPEATED, (uint32_t)bytes, is_last);
    put_bytes(cursor, (const uint8_t[]){0}, 1);
}

static void fill_blocks(void)
{
    for (uint8_t *cursor = full_blocks; cursor < full_blocks + sizeof full_blocks;)
        put_zeros(&cursor, ZSTD_FRAME_BLOCK_BYTES, false);
}

static bool walk_zeros(uint64_t bytes, const struct frame_visitor *visitor, struct error *error)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, fill_blocks);
    while (bytes > 0) {
        const uint64_t content = min_u64(bytes, FRAME_CONTENT_MAX);
        const uint64_t full_count = (content - 1) / ZSTD_FRAME_BLOCK_BYTES;
        uint8_t ends[ZSTD_FRAME_HEAD_BYTES + RLE_BYTES];
        uint8_t *cursor = ends;

        zstd_frame_put_head(&cursor, (uint32_t)content);
        put_zeros(&cursor, content - full_count * ZSTD_FRAME_BLOCK_BYTES, true);
        if (!visitor->zeros(visitor->context, ends, ZSTD_FRAME_HEAD_BYTES, error) ||
            !visitor->zeros(visitor->context, full_blocks, full_count * RLE_BYTES, error) ||
            !visitor->zeros(visitor->context, ends + ZSTD_FRAME_HEAD_BYTES, RLE_BYTES, error))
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
    return align_up(gap, FRAME_CONTENT_MAX) / FRAME_CONTENT_MAX * ZSTD_FRAME_HEAD_BYTES +
           align_up(gap, ZSTD_FRAME_BLOCK_BYTES) / ZSTD_FRAME_BLOCK_BYTES * RLE_BYTES;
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
