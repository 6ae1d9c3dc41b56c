/* CRC-32C (Castagnoli), which none of our libraries exports. It guards an image's compressed bytes, where
 * a second SHA-256 would double the cost of data that does not compress. XFS, btrfs and thin pools use it
 * too. */
#pragma once

#include <stddef.h>
#include <stdint.h>

uint32_t crc32c(const uint8_t *bytes, size_t count);
/* Continues the checksum `so_far` of earlier bytes, which is 0 if there were none. */
uint32_t crc32c_extend(uint32_t so_far, const uint8_t *bytes, size_t count);
