/* LVM's checksum: a CRC-32 with a starting value of its own, and no final inversion. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

bool lvm_checksum_matches(uint32_t stored, const uint8_t *bytes, size_t count);
