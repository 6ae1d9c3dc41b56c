#include "image/zstd_frame.h"

#include "base/bytes.h"

#define MAGIC UINT32_C(0xfd2fb528)

enum {
    DESCRIPTOR = 0x80, /* a content size of four bytes; not single-segment, no checksum */
    WINDOW = 0x38,     /* 128 KiB */
    BLOCK_TYPE_SHIFT = 1,
    BLOCK_SIZE_SHIFT = 3,
};

void zstd_frame_put_head(uint8_t **cursor, uint32_t content_bytes)
{
    put_u32(cursor, MAGIC);
    put_bytes(cursor, (const uint8_t[]){DESCRIPTOR, WINDOW}, 2);
    put_u32(cursor, content_bytes);
}

void zstd_frame_put_block_head(uint8_t **cursor, enum zstd_block_type type, uint32_t content_bytes,
                               bool is_last)
{
    const uint32_t head =
        htole32(content_bytes << BLOCK_SIZE_SHIFT | (uint32_t)type << BLOCK_TYPE_SHIFT | (uint32_t)is_last);

    put_bytes(cursor, &head, ZSTD_FRAME_BLOCK_HEAD_BYTES);
}

size_t zstd_frame_store(uint8_t *frame, const uint8_t *data, uint32_t bytes)
{
    uint8_t *cursor = frame;
    uint32_t done = 0;

    zstd_frame_put_head(&cursor, bytes);
    do {
        const uint32_t count = (uint32_t)min_u64(bytes - done, ZSTD_FRAME_BLOCK_BYTES);

        zstd_frame_put_block_head(&cursor, ZSTD_BLOCK_STORED, count, done + count == bytes);
        put_bytes(&cursor, data + done, count);
        done += count;
    } while (done < bytes);
    return (size_t)(cursor - frame);
}
