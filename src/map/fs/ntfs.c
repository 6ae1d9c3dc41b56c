/* The free space of NTFS. Its bitmap has no checksum, so it must have exactly those clusters in use that the
 * files own. The spare boot sector lies after the last cluster. */
#include "map/fs/ntfs.h"

#include "base/bytes.h"
#include "map/fs/bitmap.h"
#include "map/fs/ntfs_mft.h"

#include <strings.h>

#define CLUSTER_BYTES_MAX (2 * MIB)

enum {
    BOOT_NAME = 3,
    BOOT_SECTOR_BYTES = 11,
    BOOT_CLUSTER_SECTORS = 13,
    BOOT_SECTOR_COUNT = 40,
    BOOT_MFT_CLUSTER = 48,
    BOOT_RECORD_CLUSTERS = 64,
    SHIFT_MAX = 31,

    VOLUME_IS_DIRTY = 0x0001,
    VOLUME_IS_BEING_CHECKED = 0x4000,

    /* The log starts with two restart pages, which Windows writes in turn. */
    RESTART_PAGE_BYTES = 4096,
    RESTART_AREA_OFFSET = 24,
    RESTART_MAJOR_VERSION =
        28, /* above 1 only while Windows has it open, or keeps it cached for a fast start */
    AREA_SEQUENCE = 0,
    AREA_FIRST_CLIENT = 12,
    AREA_FLAGS = 14,
    AREA_BYTES = 16,
    NO_CLIENT = 0xffff,
    AREA_IS_CLEAN = 2,

    /* The Volume Shadow Copy Service keeps a header in the boot area. */
    SHADOW_HEADER = 0x1e00,
    SHADOW_CATALOG = 48,

    STEP_BYTES = 32768,
};

/* A size that is too large for its byte is stored as a negative power of two. */
static uint64_t power_of_negative(uint8_t stored)
{
    return UINT64_C(1) << min_u64(256U - stored, SHIFT_MAX);
}

static bool read_boot_sector(struct ntfs *ntfs)
{
    uint8_t boot[SECTOR_BYTES];

    if (!query_read(ntfs->query, 0, boot, sizeof boot))
        return false;

    const uint64_t sector_bytes = load_u16(boot + BOOT_SECTOR_BYTES);
    const uint64_t sector_count = load_u64(boot + BOOT_SECTOR_COUNT);
    const uint8_t sectors = boot[BOOT_CLUSTER_SECTORS];
    const uint8_t clusters = boot[BOOT_RECORD_CLUSTERS];

    ntfs->cluster_bytes = sector_bytes * (sectors > 128 ? power_of_negative(sectors) : sectors);
    ntfs->record_bytes = clusters > INT8_MAX ? power_of_negative(clusters) : clusters * ntfs->cluster_bytes;
    ntfs->mft_cluster = load_u64(boot + BOOT_MFT_CLUSTER);
    if (memcmp(boot + BOOT_NAME, "NTFS    ", 8) != 0 || !is_power_of_two(ntfs->cluster_bytes) ||
        ntfs->cluster_bytes < SECTOR_BYTES || ntfs->cluster_bytes > CLUSTER_BYTES_MAX ||
        !is_power_of_two(ntfs->record_bytes) || ntfs->record_bytes < SECTOR_BYTES ||
        ntfs->record_bytes > NTFS_RECORD_BYTES_MAX)
        return doubt(ntfs->query->error, "its boot sector is damaged; run chkdsk");
    ntfs->cluster_count = sector_count / (ntfs->cluster_bytes / sector_bytes);
    return query_check_size(ntfs->query, sector_count, sector_bytes);
}

/* A shadow copy goes on using the clusters that its files had, after the volume has freed them. */
static bool check_no_shadow_copies(const struct fs_query *query)
{
    static const uint8_t signature[] = {0x6b, 0x87, 0x08, 0x38, 0x76, 0xc1, 0x48, 0x4e};
    uint8_t header[SHADOW_CATALOG + sizeof(uint64_t)];

    if (!query_read(query, SHADOW_HEADER, header, sizeof header))
        return false;
    if (memcmp(header, signature, sizeof signature) == 0 && load_u64(header + SHADOW_CATALOG) != 0)
        return doubt(query->error, "it has shadow copies, which may use its free space");
    return true;
}

static bool check_volume_state(const struct ntfs *ntfs)
{
    if (!ntfs->has_volume_information || ntfs->major_version != 3)
        return doubt(ntfs->query->error, "it has an unknown version");
    if ((ntfs->volume_flags & (VOLUME_IS_DIRTY | VOLUME_IS_BEING_CHECKED)) != 0)
        return doubt(ntfs->query->error,
                     "it was not cleanly unmounted, or is marked for a check; run chkdsk");
    return true;
}

/* Once Windows has resumed, the file starts with "wake" or with zeros. */
static bool check_not_hibernated(struct ntfs *ntfs)
{
    char start[4] = "";

    if (ntfs->hibernation_record == 0)
        return true;
    if (ntfs->hibernation.run_count > 0 &&
        !ntfs_read_file(ntfs, &ntfs->hibernation, 0, (uint8_t *)start, sizeof start))
        return false;
    if (!ntfs->hibernation.exists || strncasecmp(start, "hibr", sizeof start) == 0 ||
        strncasecmp(start, "rstr", sizeof start) == 0)
        return doubt(ntfs->query->error, "Windows is hibernated, or was shut down for a fast start");
    return true;
}

/* NULL unless it is a restart page. The area lies in the first sector, so the page's guards do not matter. */
static const uint8_t *restart_area(const uint8_t *page)
{
    const size_t offset = load_u16(page + RESTART_AREA_OFFSET);

    if ((memcmp(page, "RSTR", 4) != 0 && memcmp(page, "CHKD", 4) != 0) ||
        offset + AREA_BYTES > SECTOR_BYTES - 2)
        return NULL;
    return page + offset;
}

static bool log_is_clean(const uint8_t *pages)
{
    const uint8_t *first = restart_area(pages);
    const uint8_t *second = restart_area(pages + RESTART_PAGE_BYTES);

    /* A log that was never used, or that Linux has reset, is full of FFh. */
    if (pages[0] == UINT8_MAX && memcmp(pages, pages + 1, 2 * RESTART_PAGE_BYTES - 1) == 0)
        return true;
    if (first == NULL || second == NULL)
        return false;

    const bool second_is_newer = load_u64(second + AREA_SEQUENCE) > load_u64(first + AREA_SEQUENCE);
    const uint8_t *page = second_is_newer ? pages + RESTART_PAGE_BYTES : pages;
    const uint8_t *area = second_is_newer ? second : first;

    return load_u16(page + RESTART_MAJOR_VERSION) == 1 &&
           (load_u16(area + AREA_FIRST_CLIENT) == NO_CLIENT ||
            (load_u16(area + AREA_FLAGS) & AREA_IS_CLEAN) != 0);
}

static bool check_log(struct ntfs *ntfs)
{
    uint8_t pages[2 * RESTART_PAGE_BYTES];

    if (!ntfs_read_file(ntfs, &ntfs->log, 0, pages, sizeof pages))
        return false;
    if (!log_is_clean(pages))
        return doubt(ntfs->query->error, "its log needs replay, or Windows was shut down for a fast start");
    return true;
}

static bool scan_bitmap(struct ntfs *ntfs, struct bitmap_scan *scan)
{
    uint8_t bits[STEP_BYTES];

    if (ntfs->bitmap.valid_bytes < align_up(ntfs->cluster_count, 8) / 8)
        return doubt(ntfs->query->error, "its bitmap is too short; run chkdsk");
    while (scan->position < ntfs->cluster_count) {
        const uint64_t count = min_u64(8 * sizeof bits, ntfs->cluster_count - scan->position);

        if (!ntfs_read_file(ntfs, &ntfs->bitmap, scan->position / 8, bits, align_up(count, 8) / 8) ||
            !bitmap_scan(scan, bits, count))
            return false;
    }
    return true;
}

bool ntfs_map(struct fs_query *query)
{
    CLEANUP(ntfs_close) struct ntfs ntfs = {.query = query};

    if (!read_boot_sector(&ntfs) || !check_no_shadow_copies(query) || !ntfs_scan_mft(&ntfs))
        return false;
    if (!check_volume_state(&ntfs) || !check_not_hibernated(&ntfs) || !check_log(&ntfs))
        return false;

    struct bitmap_scan scan = {.query = query, .cluster_bytes = ntfs.cluster_bytes};

    if (!scan_bitmap(&ntfs, &scan))
        return false;
    if (query->free != NULL && !tallies_agree(ntfs.owned, scan.used))
        return doubt(query->error, "its files contradict its bitmap; run chkdsk");
    return true;
}
