/* Files and block devices: what the kernel says about them, and their operations. */
#include "device/provider.h"
#include "device/setup.h"

#include "base/sysfs.h"

#include <errno.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* The kernel would split larger requests by itself. These sizes keep the queue deep and Ctrl-C prompt. */
#define TRANSFER_BYTES MIB
#define ZERO_BYTES (256 * MIB)

#define PARTITION_SUFFIX_BYTES 16

static const struct limits kernel_limits = {
    .transfer = TRANSFER_BYTES,
    .zero = ZERO_BYTES,
    .zero_unmaps = true,
    .discard_range = ZERO_BYTES,
    .discard_total = ZERO_BYTES,
    .discard_ranges = 1,
};

bool kernel_read(const struct device *device, uint64_t offset, uint8_t *data, size_t bytes)
{
    return pread(device->fd, data, bytes, (off_t)offset) == (ssize_t)bytes;
}

/* A read-only file system may have no sync, and then has nothing to write back. */
bool write_back_descriptor(const struct device *device, int fd, struct error *error)
{
    if (fd >= 0 && fdatasync(fd) != 0 && errno != EINVAL && errno != EROFS)
        return fail(error, NSCLONE_FAILED, "%s: cannot write out its cached data: %m", device->name);
    return true;
}

bool kernel_write_back(const struct device *device, struct error *error)
{
    return write_back_descriptor(device, device->fd, error);
}

static bool file_find_data(const struct device *device, uint64_t offset, struct range *data,
                           struct error *error)
{
    const off_t start = lseek(device->fd, (off_t)offset, SEEK_DATA);
    off_t end = -1;

    *data = (struct range){0};
    if (start >= 0)
        end = lseek(device->fd, start, SEEK_HOLE);
    else if (errno == ENXIO)
        return true;
    if (end < 0)
        return fail(error, NSCLONE_FAILED, "%s: cannot find its holes: %m", device->name);
    if ((uint64_t)start < offset || end <= start)
        return fail(error, NSCLONE_FAILED, "%s: its file system gives a senseless map", device->name);
    *data = (struct range){(uint64_t)start, (uint64_t)end};
    return true;
}

static bool file_resize(const struct device *device, uint64_t size_bytes)
{
    return ftruncate(device->fd, (off_t)size_bytes) == 0;
}

static const struct device_ops file_ops = {
    .read = kernel_read,
    .write_back = kernel_write_back,
    .find_data = file_find_data,
    .resize = file_resize,
};

const struct device_ops block_ops = {.read = kernel_read, .write_back = kernel_write_back};

void file_describe(struct device *device)
{
    const uint64_t size = (uint64_t)device->status.st_size;

    device->operations = &file_ops;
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

static void read_either(const char *directory, const char *name, const char *other, char *text,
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
    read_either(directory, "device/model", "dm/name", disk->model, sizeof disk->model);
    read_either(directory, "device/serial", "serial", disk->serial, sizeof disk->serial);
    read_either(directory, "wwid", "device/wwid", disk->identity,
                sizeof disk->identity - PARTITION_SUFFIX_BYTES);
    if (disk->identity[0] == '\0')
        sysfs_text(directory, "dm/uuid", disk->identity, sizeof disk->identity - PARTITION_SUFFIX_BYTES);
    if (partition != 0 && disk->identity[0] != '\0')
        snprintf(strchr(disk->identity, '\0'), PARTITION_SUFFIX_BYTES, "-part%u", (uint32_t)partition);

    if (sysfs_text(directory, "queue/zoned", text, sizeof text) && strcmp(text, "host-managed") == 0)
        disk->zone_bytes = max_u64(sysfs_number(directory, "queue/chunk_sectors"), 1) * SECTOR_BYTES;
    disk->hints[HINT_WRITE_GRANULARITY] = sysfs_number(directory, "queue/physical_block_size");
    provisioning_describe(device);
    provider_describe(device);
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
