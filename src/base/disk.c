#include "base/disk.h"

#include <stdio.h>
#include <string.h>

enum {
    GUARD_SHIFT = 7,
    GUARD_QUALIFIED = 3,
    QUALIFIED_GUARD_SHIFT = 9
};

uint32_t guard_bits(uint32_t protection_format)
{
    uint32_t kind = protection_format >> GUARD_SHIFT & 3;

    if (kind == GUARD_QUALIFIED)
        kind = protection_format >> QUALIFIED_GUARD_SHIFT & 3;
    return 16U << min_u64(kind, 2);
}

struct range protection_field(const struct disk *disk)
{
    const uint64_t bytes = guard_bits(disk->protection_format) == 16 ? 8 : 16;

    if ((disk->protection & PROTECTION_TYPE) == 0 || disk->metadata_size < bytes)
        return (struct range){0};
    if ((disk->protection & PROTECTION_FIRST) != 0)
        return (struct range){0, bytes};
    return (struct range){disk->metadata_size - bytes, disk->metadata_size};
}

bool same_metadata(const struct disk *a, const struct disk *b)
{
    const struct range field = protection_field(a);

    return a->block_size == b->block_size && a->metadata_size == b->metadata_size &&
           (a->protection & PROTECTION_TYPE) == (b->protection & PROTECTION_TYPE) &&
           field.start == protection_field(b).start &&
           (field.end == 0 || a->protection_format == b->protection_format);
}

bool can_share_leaves(const struct disk *a, const struct disk *b)
{
    return (a->metadata_size + b->metadata_size + a->zone_bytes == 0 || same_metadata(a, b)) &&
           a->zone_bytes == b->zone_bytes;
}

bool boundary_is_worth_keeping(uint64_t boundary_bytes, const struct limits *limits)
{
    return boundary_bytes != 0 && boundary_bytes >= min_u64(64 * KIB, limits->transfer / 2);
}

void disk_set_size(struct disk *disk, uint64_t size_bytes)
{
    disk->capacity_bytes =
        disk->capacity_bytes < disk->size_bytes ? min_u64(disk->capacity_bytes, size_bytes) : size_bytes;
    if (disk->allocated_bytes != BYTES_UNKNOWN)
        disk->allocated_bytes = min_u64(disk->allocated_bytes, size_bytes);
    disk->size_bytes = size_bytes;
}

void disk_drop_metadata(struct disk *disk)
{
    disk->metadata_size = 0;
    disk->metadata_extended = false;
    disk->protection = 0;
    disk->protection_format = 0;
}

struct text disk_format_text(const struct disk *disk)
{
    const struct range field = protection_field(disk);
    struct text text;

    snprintf(text.s, sizeof text.s, "%u-byte blocks", disk->block_size);
    if (disk->metadata_size != 0)
        snprintf(strchr(text.s, '\0'), 64, " with %u bytes of metadata", disk->metadata_size);
    if (field.end != 0)
        snprintf(strchr(text.s, '\0'), 128, " and protection type %u (%u-bit guard, %u-bit storage tag%s)",
                 disk->protection & (uint32_t)PROTECTION_TYPE, guard_bits(disk->protection_format),
                 disk->protection_format & STORAGE_TAG_BITS,
                 field.end < disk->metadata_size ? ", first" : "");
    if (disk->zone_bytes != 0)
        snprintf(strchr(text.s, '\0'), 64, " in zones of %.20s", text_size(disk->zone_bytes).s);
    return text;
}

const char *disk_kind_name(enum disk_kind kind)
{
    static const char *const names[] = {"file", "block", "nvme"};

    return names[kind];
}

const char *hole_reads_name(enum hole_reads reads)
{
    static const char *const names[] = {"unreported", "zeros", "FFh", "errors"};

    return names[reads];
}

const char *extent_kind_name(enum extent_kind kind)
{
    static const char *const names[] = {"data", "zero", "hole", "unreadable", "unchanged"};

    return names[kind];
}

const char *map_name(enum nsclone_map map)
{
    static const char *const names[] = {"auto", "lba-status", "zones", "holes", "fs", "full"};

    return names[map];
}

const char *io_name(enum nsclone_io io)
{
    static const char *const names[] = {"auto", "passthrough", "block", "sync"};

    return names[io];
}
