#include "partition/file_system.h"

#include "base/bytes.h"
#include "device/signature.h"

#include <string.h>

#define START_BYTES (68 * KIB)     /* holds the superblock of each type below */
#define DIRECTORY_BYTES (16 * KIB) /* holds a label that is not in the superblock */

enum {
    EXT_SUPER = 1024,
    EXT_INCOMPAT_64BIT = 0x80,
    BTRFS_SUPER = 65536,
    F2FS_SUPER = 1024,
    ISO_DESCRIPTOR = 32768,
    SWAP_HEADER = 1024,
    LVM_LABEL_SECTORS = 4,
};

/* A damaged count gives a size that no disk has. */
static uint64_t product(uint64_t count, uint64_t unit_bytes)
{
    return unit_bytes != 0 && count > DISK_BYTES_MAX / unit_bytes ? DISK_BYTES_MAX : count * unit_bytes;
}

static uint64_t power_of_two(uint64_t exponent)
{
    return UINT64_C(1) << min_u64(exponent, 62);
}

static uint64_t ext_size(const uint8_t *start)
{
    const uint8_t *super = start + EXT_SUPER;
    const bool is_64_bit = (load_u32(super + 0x60) & EXT_INCOMPAT_64BIT) != 0; /* s_feature_incompat */
    const uint64_t high = is_64_bit ? load_u32(super + 0x150) : 0;             /* s_blocks_count_hi */

    /* s_blocks_count_lo, s_log_block_size */
    return product(high << 32 | load_u32(super + 0x04), power_of_two(UINT64_C(10) + load_u32(super + 0x18)));
}

static uint64_t xfs_size(const uint8_t *start)
{
    return product(load_be64(start + 8), load_be32(start + 4)); /* sb_dblocks, sb_blocksize */
}

static uint64_t btrfs_size(const uint8_t *start)
{
    return product(load_u64(start + BTRFS_SUPER + 0xd1), 1); /* dev_item.total_bytes */
}

static uint64_t f2fs_size(const uint8_t *start)
{
    /* block_count, log_blocksize */
    return product(load_u64(start + F2FS_SUPER + 36), power_of_two(load_u32(start + F2FS_SUPER + 16)));
}

/* NTFS and FAT share the first fields of the boot sector. */
static uint64_t boot_sector_bytes(const uint8_t *start)
{
    return load_u16(start + 11);
}

static bool is_ntfs(const uint8_t *start)
{
    return memcmp(start + 3, "NTFS    ", 8) == 0;
}

/* The count leaves out the last sector, which holds the backup boot sector. */
static uint64_t ntfs_size(const uint8_t *start)
{
    return product(min_u64(load_u64(start + 40), DISK_BYTES_MAX) + 1, boot_sector_bytes(start));
}

/* The Master File Table, without which libblkid does not recognise NTFS. */
static uint64_t ntfs_directory(const uint8_t *start)
{
    const uint64_t sectors_a_cluster = start[13] <= 128 ? start[13] : power_of_two(256U - start[13]);

    return product(load_u64(start + 48), product(sectors_a_cluster, boot_sector_bytes(start)));
}

static uint64_t fat_size(const uint8_t *start)
{
    const uint64_t sectors = load_u16(start + 19) != 0 ? load_u16(start + 19) : load_u32(start + 32);

    return sectors * boot_sector_bytes(start);
}

/* The root directory follows the FATs, as a rule in FAT32 too. */
static uint64_t fat_directory(const uint8_t *start)
{
    const uint64_t fat_sectors = load_u16(start + 22) != 0 ? load_u16(start + 22) : load_u32(start + 36);

    return (load_u16(start + 14) + start[16] * fat_sectors) * boot_sector_bytes(start);
}

static uint64_t exfat_size(const uint8_t *start)
{
    return product(load_u64(start + 72), power_of_two(start[108])); /* VolumeLength, BytesPerSectorShift */
}

static uint64_t exfat_directory(const uint8_t *start)
{
    /* FirstClusterOfRootDirectory, SectorsPerClusterShift, ClusterHeapOffset */
    const uint64_t sectors =
        product(load_u32(start + 96) - 2U, power_of_two(start[109])) + load_u32(start + 88);

    return product(sectors, power_of_two(start[108]));
}

/* The signature ends the first page, and so shows the size of a page. */
static uint64_t swap_size(const uint8_t *start)
{
    static const char signature[] = "SWAPSPACE2";
    const size_t length = strlen(signature);

    for (uint64_t page = PAGE_BYTES; page <= LEAF_BYTES; page *= 2) {
        if (memcmp(start + page - length, signature, length) == 0)
            return (load_u32(start + SWAP_HEADER + 4) + UINT64_C(1)) * page; /* last_page */
    }
    return 0;
}

static uint64_t lvm_size(const uint8_t *start)
{
    for (const uint8_t *label = start; label < start + LVM_LABEL_SECTORS * SECTOR_BYTES;
         label += SECTOR_BYTES) {
        const uint32_t header = load_u32(label + 20); /* offset_xl */

        if (memcmp(label, "LABELONE", 8) == 0 && header < SECTOR_BYTES)
            return product(load_u64(label + header + 32), 1); /* device_size_xl */
    }
    return 0;
}

static uint64_t iso_size(const uint8_t *start)
{
    /* Volume Space Size, Logical Block Size */
    return product(load_u32(start + ISO_DESCRIPTOR + 80), load_u16(start + ISO_DESCRIPTOR + 128));
}

/* libblkid tells a file system's size only from 2.39 on, and only of a few types. */
static const struct {
    const char *type;
    uint64_t (*size_bytes)(const uint8_t *start);
} sizes[] = {
    {"ext2", ext_size},    {"ext3", ext_size},  {"ext4", ext_size},        {"xfs", xfs_size},
    {"btrfs", btrfs_size}, {"f2fs", f2fs_size}, {"ntfs", ntfs_size},       {"vfat", fat_size},
    {"exfat", exfat_size}, {"swap", swap_size}, {"LVM2_member", lvm_size}, {"iso9660", iso_size},
};

/* Where libblkid will look past the superblock; 0 for nowhere. */
static uint64_t directory_offset(const uint8_t *start)
{
    if (is_ntfs(start))
        return ntfs_directory(start);
    if (memcmp(start + 3, "EXFAT   ", 8) == 0)
        return exfat_directory(start);
    if (memcmp(start + 54, "FAT", 3) == 0 || memcmp(start + 82, "FAT", 3) == 0)
        return fat_directory(start);
    return 0;
}

bool file_system_identify(struct disk_sample *sample, struct range place, struct file_system *found,
                          struct error *error)
{
    CLEANUP(freep) uint8_t *start = allocate(1, START_BYTES, error);

    *found = (struct file_system){0};
    place.end = min_u64(place.end, sample->disk->size_bytes);
    if (start == NULL)
        return false;
    if (place.start >= place.end)
        return true;
    if (!disk_sample_read(sample, place.start, start, min_u64(START_BYTES, place.end - place.start), error))
        return false;

    const uint64_t directory = place.start + directory_offset(start);

    if (directory != place.start &&
        !disk_sample_fetch(sample, (struct range){directory, min_u64(directory + DIRECTORY_BYTES, place.end)},
                           error))
        return false;

    const struct superblock superblock = signature_superblock(sample->fd, sample->disk->block_size, place);

    snprintf(found->type, sizeof found->type, "%.31s", superblock.type.s);
    /* Where the Master File Table lies shows too late for a pipe to keep it. */
    if (found->type[0] == '\0' && sample->is_piped && is_ntfs(start))
        snprintf(found->type, sizeof found->type, "ntfs");
    snprintf(found->label, sizeof found->label, "%.255s", superblock.label.s);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        if (strcmp(found->type, sizes[i].type) == 0)
            found->size_bytes = sizes[i].size_bytes(start);
    }
    return true;
}
