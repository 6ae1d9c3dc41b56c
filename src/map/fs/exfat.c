/* The free space of exFAT. Its bitmap has no checksum, so it must have exactly those clusters in use that the
 * files own. */
#include "map/fs/exfat.h"

#include "base/bytes.h"
#include "base/container_of.h"
#include "map/fs/bitmap.h"
#include "map/fs/cluster_heap.h"

enum {
    BOOT_NAME = 3,
    BOOT_TABLE_SECTOR = 80,
    BOOT_TABLE_SECTORS = 84,
    BOOT_HEAP_SECTOR = 88,
    BOOT_CLUSTER_COUNT = 92,
    BOOT_ROOT_CLUSTER = 96,
    BOOT_MAJOR_VERSION = 105,
    BOOT_FLAGS = 106, /* two bytes that the checksum leaves out, as it does BOOT_PERCENT_USED */
    BOOT_SECTOR_SHIFT = 108,
    BOOT_CLUSTER_SHIFT = 109,
    BOOT_TABLE_COUNT = 110,
    BOOT_PERCENT_USED = 112,
    IS_DIRTY_OR_FAILED = 2 | 4,
    CHECKSUM_SECTOR = 11,
    SECTOR_SHIFT_MIN = 9,
    SECTOR_SHIFT_MAX = 12,
    CLUSTER_SHIFT_MAX = 25, /* of its bytes */

    /* An entry's type. A file has a primary entry, and secondary ones for its stream and its name. */
    IS_IN_USE = 0x80,
    IS_SECONDARY = 0x40,
    IS_BENIGN = 0x20, /* it can be handled without being understood */
    TYPE_BITMAP = 0x81,
    TYPE_UPPER_CASE = 0x82,
    TYPE_LABEL = 0x83,
    TYPE_FILE = 0x85,
    TYPE_STREAM = 0xc0,
    TYPE_NAME = 0xc1,

    FILE_ATTRIBUTES = 4,
    IS_DIRECTORY = 0x10,
    SECONDARY_FLAGS = 1,
    PRIMARY_FLAGS = 4,
    MAY_OWN_CLUSTERS = 1,
    IS_CONTIGUOUS = 2,
    ENTRY_CLUSTER = 20,
    ENTRY_BYTES = 24,

    STEP_BYTES = 16384,
};

struct exfat {
    struct cluster_heap heap;
    struct allocation root;
    struct allocation bitmap;
    struct bitmap_scan scan;
};

static bool take_stream(struct cluster_heap *heap, const uint8_t *entry, uint8_t flags, bool is_directory)
{
    const uint64_t bytes = min_u64(load_u64(entry + ENTRY_BYTES), DISK_BYTES_MAX);
    const struct allocation allocation = {
        .first = load_u32(entry + ENTRY_CLUSTER),
        .contiguous_count =
            (flags & IS_CONTIGUOUS) != 0 ? align_up(bytes, heap->cluster_bytes) / heap->cluster_bytes : 0,
    };

    if ((flags & MAY_OWN_CLUSTERS) == 0 || allocation.first == 0)
        return true;
    return is_directory ? heap_walk_directory(heap, allocation) : heap_claim(heap, allocation);
}

/* *attributes are those of the latest file. */
static bool take_entry(struct cluster_heap *heap, const uint8_t *entry, uint32_t *attributes)
{
    struct exfat *exfat = container_of(heap, struct exfat, heap);
    const uint8_t type = entry[0];
    const bool is_estimate = heap->query->free == NULL;

    if (type == TYPE_BITMAP && heap->depth == 1)
        exfat->bitmap.first = load_u32(entry + ENTRY_CLUSTER);
    if (type == TYPE_FILE)
        *attributes = entry[FILE_ATTRIBUTES];
    if (is_estimate || (type & IS_IN_USE) == 0 || type == TYPE_FILE || type == TYPE_LABEL ||
        type == TYPE_NAME)
        return true;
    if (type == TYPE_BITMAP || type == TYPE_UPPER_CASE)
        return take_stream(heap, entry, MAY_OWN_CLUSTERS, false);
    if (type == TYPE_STREAM)
        return take_stream(heap, entry, entry[SECONDARY_FLAGS], (*attributes & IS_DIRECTORY) != 0);
    if ((type & IS_BENIGN) == 0)
        return doubt(heap->query->error, "it has an unknown feature");
    return take_stream(heap, entry, entry[(type & IS_SECONDARY) != 0 ? SECONDARY_FLAGS : PRIMARY_FLAGS],
                       false);
}

static bool boot_is_damaged(const struct fs_query *query)
{
    return doubt(query->error, "its boot sector is damaged; run fsck.exfat");
}

static bool check_boot_checksum(const struct fs_query *query, size_t sector_bytes)
{
    uint8_t sectors[(CHECKSUM_SECTOR << SECTOR_SHIFT_MAX) + sizeof(uint32_t)];
    const size_t covered = CHECKSUM_SECTOR * sector_bytes;
    uint32_t checksum = 0;

    if (!query_read(query, 0, sectors, covered + sizeof checksum))
        return false;
    for (size_t i = 0; i < covered; i++) {
        if (i != BOOT_FLAGS && i != BOOT_FLAGS + 1 && i != BOOT_PERCENT_USED)
            checksum = (checksum << 31 | checksum >> 1) + sectors[i];
    }
    return checksum == load_u32(sectors + covered) || boot_is_damaged(query);
}

static bool read_boot_sector(struct exfat *exfat)
{
    struct cluster_heap *heap = &exfat->heap;
    struct fs_query *query = heap->query;
    uint8_t boot[SECTOR_BYTES];

    if (!query_read(query, 0, boot, sizeof boot))
        return false;

    const uint8_t shift = boot[BOOT_SECTOR_SHIFT];

    if (memcmp(boot + BOOT_NAME, "EXFAT   ", 8) != 0 || shift < SECTOR_SHIFT_MIN ||
        shift > SECTOR_SHIFT_MAX || shift + boot[BOOT_CLUSTER_SHIFT] > CLUSTER_SHIFT_MAX)
        return boot_is_damaged(query);
    if (!check_boot_checksum(query, (size_t)1 << shift))
        return false;
    if (boot[BOOT_MAJOR_VERSION] != 1 || boot[BOOT_TABLE_COUNT] != 1)
        return doubt(query->error, "it has an unknown feature");
    if ((boot[BOOT_FLAGS] & IS_DIRTY_OR_FAILED) != 0)
        return doubt(query->error, "it was not cleanly unmounted; run fsck.exfat");

    const uint64_t table_bytes = (uint64_t)load_u32(boot + BOOT_TABLE_SECTORS) << shift;

    heap->table_offset = (uint64_t)load_u32(boot + BOOT_TABLE_SECTOR) << shift;
    heap->heap_offset = (uint64_t)load_u32(boot + BOOT_HEAP_SECTOR) << shift;
    heap->cluster_bytes = UINT64_C(1) << (shift + boot[BOOT_CLUSTER_SHIFT]);
    heap->cluster_count = load_u32(boot + BOOT_CLUSTER_COUNT);
    exfat->root.first = load_u32(boot + BOOT_ROOT_CLUSTER);
    if (heap_table_bytes(heap) > table_bytes || heap->table_offset + table_bytes > heap->heap_offset)
        return boot_is_damaged(query);
    return query_check_size(query, heap->heap_offset + heap->cluster_count * heap->cluster_bytes, 1);
}

static bool scan_bitmap_cluster(void *context, uint64_t offset)
{
    struct exfat *exfat = context;
    const struct cluster_heap *heap = &exfat->heap;
    const uint64_t step = min_u64(heap->cluster_bytes, STEP_BYTES);
    uint8_t bits[STEP_BYTES];

    for (uint64_t at = 0; at < heap->cluster_bytes && exfat->scan.position < heap->cluster_count;
         at += step) {
        if (!query_read(heap->query, offset + at, bits, step) ||
            !bitmap_scan(&exfat->scan, bits, min_u64(8 * step, heap->cluster_count - exfat->scan.position)))
            return false;
    }
    return true;
}

bool exfat_map(struct fs_query *query)
{
    struct exfat exfat = {
        .heap = {.query = query, .checker = "fsck.exfat", .entry_bits = 32, .take_entry = take_entry}};
    struct cluster_heap *heap = &exfat.heap;

    if (!read_boot_sector(&exfat) || !heap_walk_directory(heap, exfat.root))
        return false;
    exfat.scan = (struct bitmap_scan){
        .query = query, .origin_bytes = heap->heap_offset, .cluster_bytes = heap->cluster_bytes};
    if (!heap_for_each_cluster(heap, exfat.bitmap, scan_bitmap_cluster, &exfat))
        return false;
    return query->free == NULL || heap_check_owned(heap, exfat.scan.used);
}
