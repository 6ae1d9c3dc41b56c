/* What the kernel says about a file or a block device. */
#include "device/backend.h"

#include "base/sysfs.h"

#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>

/* The kernel splits larger requests by itself. These keep the queue deep and Ctrl-C prompt. */
#define TRANSFER_BYTES MIB
#define ZERO_BYTES (256 * MIB)

static const struct limits kernel_limits = {
    .transfer = TRANSFER_BYTES,
    .zero = ZERO_BYTES,
    .zero_unmaps = true,
    .discard_range = ZERO_BYTES,
    .discard_total = ZERO_BYTES,
    .discard_ranges = 1,
};

void file_describe(struct device *device)
{
    const uint64_t size = (uint64_t)device->status.st_size;

    device->disk = (struct disk){
        .kind = DISK_FILE,
        .size_bytes = size,
        .capacity_bytes = size,
        .allocated_bytes = min_u64((uint64_t)device->status.st_blocks * SECTOR_BYTES, size),
        .block_size = SECTOR_BYTES,
        .any_block_size = true,
        .hole_reads = HOLES_READ_ZEROS,
    };
    device->limits = kernel_limits;
    device->limits.discards_are_stable = true;
    device->block_bytes = PAGE_BYTES;
}

void block_disk_directory(const struct device *device, char *directory)
{
    snprintf(directory, PATH_MAX, "%s", device->sysfs);
    if (sysfs_number(device->sysfs, "partition") != 0)
        *strrchr(directory, '/') = '\0';
}

static void read_first(const char *directory, const char *name, const char *other, char *text,
                       size_t capacity)
{
    if (!sysfs_text(directory, name, text, capacity))
        sysfs_text(directory, other, text, capacity);
}

static bool describe_from_sysfs(struct device *device, struct error *error)
{
    struct disk *disk = &device->disk;
    const uint64_t partition = sysfs_number(device->sysfs, "partition");
    char directory[PATH_MAX];
    char text[32];

    block_disk_directory(device, directory);

    /* NVMe commands address the whole namespace, so a wrong start would send them to another partition. */
    if (partition != 0 && !sysfs_text(device->sysfs, "start", text, sizeof text))
        return fail(error, NSCLONE_FAILED, "cannot tell where the partition %s starts: %m", device->name);
    device->origin_bytes = partition != 0 ? strtoull(text, NULL, 10) * SECTOR_BYTES : 0;
    read_first(directory, "device/model", "dm/name", disk->model, sizeof disk->model);
    read_first(directory, "device/serial", "serial", disk->serial, sizeof disk->serial);
    read_first(directory, "wwid", "device/wwid", disk->identity, sizeof disk->identity - 16);
    if (disk->identity[0] == '\0')
        sysfs_text(directory, "dm/uuid", disk->identity, sizeof disk->identity - 16);
    if (partition != 0 && disk->identity[0] != '\0')
        snprintf(strchr(disk->identity, '\0'), 16, "-part%u", (uint32_t)partition);

    if (sysfs_text(directory, "queue/zoned", text, sizeof text) && strcmp(text, "host-managed") == 0)
        disk->zone_bytes = max_u64(sysfs_number(directory, "queue/chunk_sectors"), 1) * SECTOR_BYTES;
    disk->hints[HINT_WRITE_GRANULARITY] = sysfs_number(directory, "queue/physical_block_size");
    provisioning_describe(device);
    return true;
}

bool block_describe(struct device *device, struct error *error)
{
    uint64_t size = 0;
    int block_size = 0;

    if (ioctl(device->fd, BLKGETSIZE64, &size) != 0 || ioctl(device->fd, BLKSSZGET, &block_size) != 0)
        return fail(error, NSCLONE_REFUSED, "cannot get the size of %s: %m", device->name);
    if (block_size < (int)SECTOR_BYTES || block_size > (int)BLOCK_BYTES_MAX || size > DISK_BYTES_MAX)
        return fail(error, NSCLONE_REFUSED, "%s has a size or a block size (%d) out of range", device->name,
                    block_size);
    if (size % (uint64_t)block_size != 0)
        return fail(error, NSCLONE_REFUSED, "%s ends in the middle of a block, which cannot be read",
                    device->name);

    device->disk = (struct disk){
        .kind = DISK_BLOCK,
        .size_bytes = size,
        .capacity_bytes = size,
        .allocated_bytes = BYTES_UNKNOWN,
        .block_size = (uint32_t)block_size,
    };
    device->limits = kernel_limits;
    device->block_bytes = (uint64_t)block_size;
    if (sysfs_directory("block", device->status.st_rdev, device->sysfs))
        return describe_from_sysfs(device, error);
    device->sysfs[0] = '\0';
    return true;
}
