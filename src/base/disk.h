/* What is known about a disk, whether from the device itself or from an image's header. Images store the
 * numeric values of the enums here. */
#pragma once

#include "base/text.h"
#include "base/units.h"

#include <nsclone.h>

#define BYTES_UNKNOWN UINT64_MAX
#define BLOCK_BYTES_MAX LEAF_BYTES

enum disk_kind {
    DISK_FILE,
    DISK_BLOCK,
    DISK_NVME
};

/* What an unallocated block reads as. */
enum hole_reads {
    HOLES_UNREPORTED,
    HOLES_READ_ZEROS,
    HOLES_READ_ONES,
    HOLES_READ_ERRORS
};

enum extent_kind {
    EXTENT_DATA,
    EXTENT_ZERO,
    EXTENT_HOLE,
    EXTENT_UNREADABLE,
    EXTENT_UNCHANGED, /* since the previous pass, or the parent image; always whole pages */
    EXTENT_KINDS
};

/* A drive's preferred sizes and alignments, in bytes; 0 where the drive gave none. They are advice, and may
 * contradict each other. */
enum hint {
    HINT_ALLOCATION_UNIT,
    HINT_WRITE_GRANULARITY,
    HINT_WRITE_ALIGNMENT,
    HINT_WRITE_SIZE,
    HINT_READ_GRANULARITY,
    HINT_READ_ALIGNMENT,
    HINT_READ_SIZE,
    HINT_DISCARD_GRANULARITY,
    HINT_DISCARD_ALIGNMENT,
    HINT_BOUNDARY,
    HINT_ATOMIC_BOUNDARY,
    HINT_ATOMIC_OFFSET,
    HINTS
};

struct disk {
    enum disk_kind kind;
    uint64_t size_bytes;
    uint64_t capacity_bytes;  /* how much of the disk can be allocated */
    uint64_t allocated_bytes; /* or BYTES_UNKNOWN */
    uint32_t block_size;
    bool any_block_size; /* a file with no partition table, whose block_size is nominal */
    bool thin;           /* thin provisioned */
    enum hole_reads hole_reads;
    uint32_t metadata_size;       /* bytes for each block */
    bool metadata_extended;       /* each block's metadata is transferred right after its data */
    uint8_t protection;           /* the protection settings (DPS) of Identify Namespace */
    uint32_t protection_format;   /* the Extended LBA Format */
    uint64_t zone_bytes;          /* 0 unless it is zoned */
    uint64_t zone_capacity_bytes; /* how much of each zone can be written */
    uint64_t active_zones;        /* how many zones are neither empty nor full */
    uint64_t hints[HINTS];
    char model[64];
    char serial[64];
    char identity[256]; /* stable across reboots: the kernel's wwid, where there is one */
};

/* How much one command may cover, in bytes. A limit of 0 means that the device lacks the command. */
struct limits {
    uint64_t transfer;
    uint64_t zero;
    uint64_t discard_range;
    uint64_t discard_total;
    uint32_t discard_ranges;
    uint64_t discard_unit;    /* if not 0, only whole units are freed, whatever the hints say */
    uint64_t discard_phase;   /* the offset at which the first whole unit starts */
    bool discards_are_stable; /* a discarded block may read as zeros, and then it keeps doing so */
    bool zero_unmaps;         /* zeroing can deallocate too */
    uint64_t boundary;        /* the kernel splits requests at multiples of this; 0 for none */
    uint64_t mark_unreadable;
    uint64_t active_zones; /* this and `open_zones` count zones; 0 for no limit */
    uint64_t open_zones;
    uint64_t short_transfer; /* if not 0, any longer transfer is a multiple of `transfer_multiple` */
    uint64_t transfer_multiple;
};

enum {
    PROTECTION_TYPE = 7,       /* a mask for `protection` */
    PROTECTION_FIRST = 1 << 3, /* in `protection`: it is at the start of the metadata, not at the end */
    STORAGE_TAG_BITS = 0x7f,   /* a mask for `protection_format` */
};

/* The width in bits of the guard (the checksum) that an Extended LBA Format gives: 16, 32 or 64. */
uint32_t guard_bits(uint32_t protection_format);
/* Where the protection information lies in a block's metadata; an empty range if there is none. */
struct range protection_field(const struct disk *disk);
/* Whether two disks' metadata means the same, however it is transferred. */
bool same_metadata(const struct disk *a, const struct disk *b);
/* Whether a leaf of one disk can stand for a leaf of the other. */
bool can_share_leaves(const struct disk *a, const struct disk *b);

/* Whether commands should end at boundaries this far apart. Boundaries so close that they multiply the number
 * of commands cost more to respect than to cross. */
bool boundary_is_worth_keeping(uint64_t boundary_bytes, const struct limits *limits);

/* For a part of the disk, as a disk of its own. A disk that is not thin does not become so. */
void disk_set_size(struct disk *disk, uint64_t size_bytes);
void disk_drop_metadata(struct disk *disk);
/* "4096-byte blocks with 8 bytes of metadata and protection type 1 (16-bit guard)" */
struct text disk_format_text(const struct disk *disk);

const char *disk_kind_name(enum disk_kind kind);
const char *hole_reads_name(enum hole_reads reads);
const char *extent_kind_name(enum extent_kind kind);
const char *map_name(enum nsclone_map map);
const char *io_name(enum nsclone_io io);
