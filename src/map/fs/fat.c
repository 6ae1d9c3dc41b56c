/* The free space of FAT12, FAT16 and FAT32. Nothing there has a checksum. So the copies of the table must be
 * the same, and must have exactly those clusters in use that the files own. */
#include "map/fs/fat.h"

#include "base/bytes.h"
#include "map/fs/bitmap.h"
#include "map/fs/cluster_heap.h"

enum {
    BOOT_SECTOR_BYTES = 11,
    BOOT_CLUSTER_SECTORS = 13,
    BOOT_RESERVED_SECTORS = 14,
    BOOT_TABLE_COUNT = 16,
    BOOT_ROOT_ENTRIES = 17,
    BOOT_SECTORS_16 = 19,
    BOOT_TABLE_SECTORS_16 = 22, /* 0 in FAT32 */
    BOOT_SECTORS_32 = 32,
    BOOT_STATE_16 = 37,
    BOOT_SIGNATURE_16 = 38, /* without it, there is no state */
    EXTENDED_SIGNATURE = 0x29,
    BOOT_TABLE_SECTORS_32 = 36,
    BOOT_FLAGS_32 = 40,
    BOOT_VERSION_32 = 42,
    BOOT_ROOT_CLUSTER_32 = 44,
    BOOT_INFO_SECTOR_32 = 48,
    BOOT_STATE_32 = 65,
    STATE_DIRTY = 1, /* Linux sets it while it has the file system mounted */
    USES_ONE_TABLE = 0x80,

    INFO_SIGNATURE = 484,
    INFO_FREE_CLUSTERS = 488,

    MEDIUM_BITS = 0xf,
    FAT12_CLUSTERS_MAX = 4084,
    FAT32_ENTRY_BITS = 28,

    ENTRY_ATTRIBUTES = 11,
    ENTRY_CLUSTER_HIGH = 20,
    ENTRY_CLUSTER_LOW = 26,
    ENTRY_FILE_BYTES = 28,
    IS_LABEL = 0x08, /* also set in the entries of a long name */
    IS_DIRECTORY = 0x10,
    DELETED = 0xe5,

    ENTRIES_A_STEP = 4096,
};

#define UNCOUNTED UINT32_MAX

struct fat {
    struct cluster_heap heap;
    uint8_t boot[SECTOR_BYTES];
    uint64_t sector_bytes;
    uint64_t table_bytes;
    struct range root; /* empty in FAT32, whose root directory lies in the heap */
    struct bitmap_scan scan;
};

static bool is_fat32(const struct cluster_heap *heap)
{
    return heap->entry_bits == FAT32_ENTRY_BITS;
}

/* The lengths of the files confirm the size of a cluster. */
static bool claim_file(struct cluster_heap *heap, struct allocation allocation, uint64_t bytes)
{
    const uint64_t owned_before = heap->owned.count;

    if (!heap_claim(heap, allocation))
        return false;
    if ((heap->owned.count - owned_before) * heap->cluster_bytes != align_up(bytes, heap->cluster_bytes))
        return doubt(heap->query->error, "a file's length contradicts its clusters; run fsck.fat");
    return true;
}

static bool take_entry(struct cluster_heap *heap, const uint8_t *entry, uint32_t *state)
{
    const uint32_t high = is_fat32(heap) ? load_u16(entry + ENTRY_CLUSTER_HIGH) : 0;
    const struct allocation allocation = {.first = high << 16 | load_u16(entry + ENTRY_CLUSTER_LOW)};
    const bool is_dot = memcmp(entry, ".  ", 3) == 0 || memcmp(entry, ".. ", 3) == 0;

    (void)state;
    if (entry[0] == DELETED || is_dot || (entry[ENTRY_ATTRIBUTES] & IS_LABEL) != 0 || allocation.first == 0)
        return true;
    if ((entry[ENTRY_ATTRIBUTES] & IS_DIRECTORY) != 0)
        return heap_walk_directory(heap, allocation);
    return claim_file(heap, allocation, load_u32(entry + ENTRY_FILE_BYTES));
}

static bool decode_boot_sector(struct fat *fat)
{
    struct cluster_heap *heap = &fat->heap;
    const uint8_t *boot = fat->boot;
    const uint64_t sector = load_u16(boot + BOOT_SECTOR_BYTES);
    const uint16_t short_count = load_u16(boot + BOOT_SECTORS_16);
    const uint16_t short_table = load_u16(boot + BOOT_TABLE_SECTORS_16);
    const uint64_t size = sector * (short_count != 0 ? short_count : load_u32(boot + BOOT_SECTORS_32));

    if (!is_power_of_two(sector) || sector < SECTOR_BYTES || !is_power_of_two(boot[BOOT_CLUSTER_SECTORS]))
        return false;
    fat->sector_bytes = sector;
    fat->table_bytes = sector * (short_table != 0 ? short_table : load_u32(boot + BOOT_TABLE_SECTORS_32));
    heap->table_offset = sector * load_u16(boot + BOOT_RESERVED_SECTORS);
    fat->root.start = heap->table_offset + boot[BOOT_TABLE_COUNT] * fat->table_bytes;
    fat->root.end = fat->root.start + (uint64_t)load_u16(boot + BOOT_ROOT_ENTRIES) * DIRECTORY_ENTRY_BYTES;
    heap->heap_offset = align_up(fat->root.end, sector);
    heap->cluster_bytes = sector * boot[BOOT_CLUSTER_SECTORS];
    if (heap->table_offset == 0 || boot[BOOT_TABLE_COUNT] == 0 || heap->heap_offset >= size)
        return false;
    heap->cluster_count = (uint32_t)((size - heap->heap_offset) / heap->cluster_bytes);
    if (short_table == 0)
        heap->entry_bits = FAT32_ENTRY_BITS;
    else
        heap->entry_bits = heap->cluster_count > FAT12_CLUSTERS_MAX ? 16 : 12;
    return heap->cluster_count <= heap_bad_mark(heap) - FIRST_CLUSTER &&
           heap_table_bytes(heap) <= fat->table_bytes && is_fat32(heap) == (fat->root.start == fat->root.end);
}

/* Windows keeps its state in the two highest bits of the table's second entry: "clean" and "no errors". */
static bool check_state(const struct fat *fat, bool is_mounted)
{
    const struct cluster_heap *heap = &fat->heap;
    const bool has_state = is_fat32(heap) || fat->boot[BOOT_SIGNATURE_16] == EXTENDED_SIGNATURE;
    const uint8_t state = has_state ? fat->boot[is_fat32(heap) ? BOOT_STATE_32 : BOOT_STATE_16] : 0;
    uint8_t entries[2 * sizeof(uint32_t)];

    if (!query_read(heap->query, heap->table_offset, entries, sizeof entries))
        return false;

    /* The first entry is all ones but for the type of the medium. Without it, blank sectors would pass for
     * the table of an empty file system. */
    if ((heap_decode_entry(heap, entries, 0) | MEDIUM_BITS) < heap_bad_mark(heap))
        return doubt(heap->query->error, "its table is not where its boot sector says; run fsck.fat");
    if (((state & STATE_DIRTY) != 0 && !is_mounted) ||
        (heap->entry_bits > 12 && heap_decode_entry(heap, entries, 1) >> (heap->entry_bits - 2) != 3))
        return query_doubt_in_use(heap->query, "it was not cleanly unmounted; run fsck.fat");
    if (is_fat32(heap) &&
        ((fat->boot[BOOT_FLAGS_32] & USES_ONE_TABLE) != 0 || load_u16(fat->boot + BOOT_VERSION_32) != 0))
        return doubt(heap->query->error, "it has an unknown feature");
    return true;
}

/* FAT32 counts its free clusters in a sector of its own. */
static bool read_free_count(const struct fat *fat, uint32_t *count)
{
    const uint64_t offset = load_u16(fat->boot + BOOT_INFO_SECTOR_32) * fat->sector_bytes;
    uint8_t info[SECTOR_BYTES];

    *count = UNCOUNTED;
    if (!is_fat32(&fat->heap) || offset == 0 || offset >= fat->heap.table_offset)
        return true;
    if (!query_read(fat->heap.query, offset, info, sizeof info))
        return false;
    if (memcmp(info + INFO_SIGNATURE, "rrAa", 4) == 0)
        *count = load_u32(info + INFO_FREE_CLUSTERS);
    return true;
}

/* Reads the same bytes of each copy. */
static bool read_table(const struct fat *fat, uint64_t offset, uint8_t *table, size_t bytes)
{
    const struct fs_query *query = fat->heap.query;
    uint8_t copy[ENTRIES_A_STEP * sizeof(uint32_t)];

    if (!query_read(query, fat->heap.table_offset + offset, table, bytes))
        return false;
    for (uint64_t i = 1; i < fat->boot[BOOT_TABLE_COUNT]; i++) {
        if (!query_read(query, fat->heap.table_offset + i * fat->table_bytes + offset, copy, bytes))
            return false;
        if (memcmp(table, copy, bytes) != 0)
            return doubt(query->error, "the copies of its table differ; run fsck.fat");
    }
    return true;
}

/* A bad cluster is copied like one in use, though no file owns it. */
static bool scan_table(struct fat *fat)
{
    struct cluster_heap *heap = &fat->heap;
    const uint64_t end = (uint64_t)heap->cluster_count + FIRST_CLUSTER;
    const uint64_t step_bytes = ENTRIES_A_STEP * (is_fat32(heap) ? 32 : heap->entry_bits) / 8;
    uint8_t table[ENTRIES_A_STEP * sizeof(uint32_t)];

    fat->scan = (struct bitmap_scan){
        .query = heap->query, .origin_bytes = heap->heap_offset, .cluster_bytes = heap->cluster_bytes};
    for (uint64_t first = 0, offset = 0; first < end; first += ENTRIES_A_STEP, offset += step_bytes) {
        if (!read_table(fat, offset, table, min_u64(step_bytes, heap_table_bytes(heap) - offset)))
            return false;
        for (uint64_t cluster = max_u64(first, FIRST_CLUSTER); cluster < min_u64(first + ENTRIES_A_STEP, end);
             cluster++) {
            const uint32_t entry = heap_decode_entry(heap, table, cluster - first);

            if (entry == heap_bad_mark(heap))
                tally_add(&heap->owned, cluster - FIRST_CLUSTER, 1);
            if (!bitmap_scan_run(&fat->scan, entry != 0, 1))
                return false;
        }
    }
    return true;
}

static bool walk_files(struct fat *fat)
{
    if (is_fat32(&fat->heap))
        return heap_walk_directory(&fat->heap,
                                   (struct allocation){.first = load_u32(fat->boot + BOOT_ROOT_CLUSTER_32)});
    return heap_walk_fixed_directory(&fat->heap, fat->root);
}

/* After a sync, the table has every cluster that was written before. FUSE does not pass a sync on. */
static bool sync_if_mounted(struct fs_query *query)
{
    const struct mount *mount = query->mount;

    if (mount == NULL || mount->read_only ||
        (strcmp(mount->type, "vfat") != 0 && strcmp(mount->type, "msdos") != 0))
        return false;

    CLEANUP(closep) const int fd = mount_open(mount);

    if (fd < 0 || (query->free != NULL && syncfs(fd) != 0))
        return false;
    query_trust_kernel(query, "it is mounted, and its files agree with its table");
    return true;
}

bool fat_map(struct fs_query *query)
{
    const bool is_mounted = sync_if_mounted(query);
    struct fat fat = {.heap = {.query = query, .checker = "fsck.fat", .take_entry = take_entry}};
    const struct cluster_heap *heap = &fat.heap;
    uint32_t free_count = 0;

    if (!query_read(query, 0, fat.boot, sizeof fat.boot))
        return false;
    if (!decode_boot_sector(&fat))
        return doubt(query->error, "its boot sector is damaged; run fsck.fat");
    if (!query_check_size(query, heap->heap_offset + heap->cluster_count * heap->cluster_bytes, 1) ||
        !check_state(&fat, is_mounted) || !read_free_count(&fat, &free_count))
        return false;
    if (query->free == NULL && free_count <= heap->cluster_count) {
        query->estimated_bytes = free_count * heap->cluster_bytes;
        return true;
    }
    if (!scan_table(&fat))
        return false;
    if (query->free == NULL)
        return true;
    if (free_count != UNCOUNTED && !is_mounted && free_count != heap->cluster_count - fat.scan.used.count)
        return doubt(query->error, "its table contradicts its count of free clusters; run fsck.fat");
    return walk_files(&fat) && heap_check_owned(heap, fat.scan.used);
}
