/* The four entries of a master boot record, or of the record that precedes a logical partition. */
#pragma once

#include "base/bytes.h"
#include "base/units.h"

enum {
    MBR_ENTRIES = 4,
    MBR_FIRST_ENTRY = 446,
    MBR_ENTRY_BYTES = 16,
    MBR_MAGIC_OFFSET = 510,
    MBR_MAGIC = 0xaa55,

    /* Offsets in an entry. */
    MBR_TYPE = 4,
    MBR_START = 8,
    MBR_LENGTH = 12,

    MBR_BOOTABLE = 0x80, /* the only flag in an entry's first byte */

    /* Types. */
    MBR_DYNAMIC_DISK = 0x42, /* of Windows */
    MBR_PROTECTIVE = 0xee,   /* covers a GPT */
};

struct mbr_entry {
    uint8_t type;
    uint64_t start_sectors;
    uint64_t length_sectors;
};

static inline bool mbr_has_magic(const uint8_t *sector)
{
    return load_u16(sector + MBR_MAGIC_OFFSET) == MBR_MAGIC;
}

static inline size_t mbr_entry_offset(size_t index)
{
    return MBR_FIRST_ENTRY + index * MBR_ENTRY_BYTES;
}

static inline struct mbr_entry mbr_entry(const uint8_t *sector, size_t index)
{
    const uint8_t *entry = sector + mbr_entry_offset(index);

    return (struct mbr_entry){entry[MBR_TYPE], load_u32(entry + MBR_START), load_u32(entry + MBR_LENGTH)};
}

static inline bool mbr_is_extended(struct mbr_entry entry)
{
    return entry.length_sectors != 0 && (entry.type == 0x05 || entry.type == 0x0f || entry.type == 0x85);
}
