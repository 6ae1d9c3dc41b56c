/* The zstd frames that need no compressor: those of zeros, and those of stored data (RFC 8878). */
#pragma once

#include "base/units.h"

#include <stddef.h>

#define ZSTD_FRAME_BLOCK_BYTES (128 * KIB) /* the most content in a block */

enum {
    ZSTD_FRAME_HEAD_BYTES = 10,
    ZSTD_FRAME_BLOCK_HEAD_BYTES = 3,
};

enum zstd_block_type {
    ZSTD_BLOCK_STORED,
    ZSTD_BLOCK_REPEATED, /* one byte follows the head */
};

/* Both move *cursor past what they put. */
void zstd_frame_put_head(uint8_t **cursor, uint32_t content_bytes);
void zstd_frame_put_block_head(uint8_t **cursor, enum zstd_block_type type, uint32_t content_bytes,
                               bool is_last);

/* Makes a frame that holds the data as it is, and returns its length. That is within ZSTD_compressBound. */
size_t zstd_frame_store(uint8_t *frame, const uint8_t *data, uint32_t bytes);
