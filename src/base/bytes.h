/* Fields in a fixed byte order, which is little-endian unless a name says "be"; the test for zeros, and
 * buffers for I/O. */
#pragma once

#include "base/error.h"

#include <endian.h>
#include <string.h>

static inline uint16_t load_u16(const uint8_t *at)
{
    return (uint16_t)(at[0] | at[1] << 8);
}

static inline uint32_t load_u32(const uint8_t *at)
{
    uint32_t value;

    memcpy(&value, at, sizeof value);
    return le32toh(value);
}

static inline uint64_t load_u64(const uint8_t *at)
{
    uint64_t value;

    memcpy(&value, at, sizeof value);
    return le64toh(value);
}

static inline uint16_t load_be16(const uint8_t *at)
{
    return __builtin_bswap16(load_u16(at));
}

static inline uint32_t load_be32(const uint8_t *at)
{
    return __builtin_bswap32(load_u32(at));
}

static inline uint64_t load_be64(const uint8_t *at)
{
    return __builtin_bswap64(load_u64(at));
}

/* The put and take functions move *cursor past the field. The caller checks that the field fits. */
static inline void put_bytes(uint8_t **cursor, const void *bytes, size_t count)
{
    memcpy(*cursor, bytes, count);
    *cursor += count;
}

static inline void put_u16(uint8_t **cursor, uint16_t value)
{
    const uint16_t stored = htole16(value);

    put_bytes(cursor, &stored, sizeof stored);
}

static inline void put_u32(uint8_t **cursor, uint32_t value)
{
    const uint32_t stored = htole32(value);

    put_bytes(cursor, &stored, sizeof stored);
}

static inline void put_u64(uint8_t **cursor, uint64_t value)
{
    const uint64_t stored = htole64(value);

    put_bytes(cursor, &stored, sizeof stored);
}

static inline void take_bytes(const uint8_t **cursor, void *bytes, size_t count)
{
    memcpy(bytes, *cursor, count);
    *cursor += count;
}

static inline uint16_t take_u16(const uint8_t **cursor)
{
    *cursor += sizeof(uint16_t);
    return load_u16(*cursor - sizeof(uint16_t));
}

static inline uint32_t take_u32(const uint8_t **cursor)
{
    *cursor += sizeof(uint32_t);
    return load_u32(*cursor - sizeof(uint32_t));
}

static inline uint64_t take_u64(const uint8_t **cursor)
{
    *cursor += sizeof(uint64_t);
    return load_u64(*cursor - sizeof(uint64_t));
}

bool is_zero(const uint8_t *bytes, size_t count);

/* Zeroed, page-aligned memory for I/O. A forked child does not inherit it. */
uint8_t *buffer_new(size_t bytes, struct error *error) MUST_CHECK;
/* The same, for what a struct nsclone_reader keeps: a program may open a reader and then fork, as nbdkit
 * does. */
uint8_t *buffer_new_inherited(size_t bytes, struct error *error) MUST_CHECK;
/* Takes the `bytes` that the buffer was made with. Accepts NULL. */
void buffer_free(uint8_t *buffer, size_t bytes);
