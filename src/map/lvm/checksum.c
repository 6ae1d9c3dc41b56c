#include "map/lvm/checksum.h"

#define FIRST_VALUE UINT32_C(0xf597a6cf)
#define POLYNOMIAL UINT32_C(0xedb88320)

/* Bit by bit, since the metadata is small. */
bool lvm_checksum_matches(uint32_t stored, const uint8_t *bytes, size_t count)
{
    uint32_t crc = FIRST_VALUE;

    for (size_t i = 0; i < count; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ ((crc & 1) != 0 ? POLYNOMIAL : 0);
    }
    return crc == stored;
}
