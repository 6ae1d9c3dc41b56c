#pragma once

#include <stddef.h>
#include <stdint.h>

/* CRC-32C (Castagnoli). None of our libraries exports one, and hashing the compressed bytes too would double
 * the cost of data that does not compress. */
uint32_t crc32c(const uint8_t *bytes, size_t count);

/* The checksum of earlier bytes, which is 0 for none, extended by these. */
uint32_t crc32c_extend(uint32_t so_far, const uint8_t *bytes, size_t count);
