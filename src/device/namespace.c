/* Joins what the drive and the kernel each say about an NVMe namespace. */
#include "device/backend.h"

#include "base/sysfs.h"
#include "device/nodes.h"
#include "device/zones.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static bool take_identity(struct device *device, const struct identify_replies *replies, struct error *error)
{
    struct namespace_info *drive = &device->drive;
    const char *problem = identify_decode(replies, drive);

    if (problem != NULL)
        return fail(error, NSCLONE_REFUSED, "%s cannot be used: %s", device->name, problem);
    memcpy(drive->disk.identity, device->disk.identity, sizeof drive->disk.identity);
    device->disk = drive->disk;
    device->block_bytes = drive->disk.block_size;
    device->limits.mark_unreadable = drive->limits.mark_unreadable;
    device->needs_commands = drive->disk.metadata_size != 0 || drive->disk.zone_bytes != 0;
    if (drive->command_set == COMMAND_SET_KEY_VALUE)
        device->obstacle = "it is a Key Value namespace, which has no blocks to copy";
    return true;
}

/* *result is the link's answer; the device is changed only if that is 0. */
static bool try_identify(struct device *device, int32_t *result, struct error *error)
{
    struct identify_replies *replies =
        aligned_alloc(IDENTIFY_BYTES, align_up(sizeof *replies, IDENTIFY_BYTES));

    if (replies == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");
    *result = identify_fetch(device->link, device->drive.nsid, replies);

    const bool ok =
        *result != 0 || (take_identity(device, replies, error) && zones_take_census(device, error));
    free(replies);
    return ok;
}

static bool identify_failed(const struct device *device, int32_t result, struct error *error)
{
    return fail(error, NSCLONE_FAILED, "%s: Identify failed: %s", device->name, result_text(result).s);
}

bool namespace_identify(struct device *device, struct error *error)
{
    int32_t result = 0;

    return try_identify(device, &result, error) && (result == 0 || identify_failed(device, result, error));
}

static bool has_integrity_profile(const char *directory)
{
    char format[32];

    return sysfs_text(directory, "integrity/format", format, sizeof format) && strcmp(format, "none") != 0;
}

/* Without Identify, only an integrity profile betrays metadata. */
static void do_without_identify(struct device *device, const char *directory, int32_t result)
{
    device->link->ops->close(device->link);
    device->link = NULL;
    device->disk.kind = DISK_NVME;
    snprintf(device->link_reason.s, sizeof device->link_reason.s,
             "NVMe commands are denied (%.80s); run as root", result_text(result).s);
    if (has_integrity_profile(directory))
        device->obstacle = "its blocks carry metadata, which is reached only by NVMe commands, as root";
}

static bool fit_to_node(struct device *device, const struct disk *node, struct error *error)
{
    struct disk *disk = &device->disk;

    /* This is how Linux shows a format that its block layer cannot serve. */
    if (node->size_bytes == 0) {
        device->needs_commands = true;
        return true;
    }
    if (sysfs_number(device->sysfs, "partition") != 0 && node->block_size == disk->block_size &&
        device->origin_bytes + node->size_bytes <= disk->size_bytes) {
        disk->size_bytes = node->size_bytes;
        disk->capacity_bytes = node->size_bytes;
        disk->allocated_bytes = BYTES_UNKNOWN;
    }
    if (node->size_bytes != disk->size_bytes || node->block_size != disk->block_size)
        return fail(error, NSCLONE_REFUSED,
                    "%s: the drive reports %s in blocks of %u bytes, but the kernel %s in blocks of %u; "
                    "run `nvme ns-rescan` on its controller",
                    device->name, text_size(disk->size_bytes).s, disk->block_size,
                    text_size(node->size_bytes).s, node->block_size);
    return true;
}

/* Passthrough is neither split nor checked against the kernel's list of quirks; the queue's limits carry
 * both. A buffer may start inside a page, which costs one segment. */
static void apply_kernel_limits(const char *directory, struct limits *limits)
{
    const uint64_t segments = sysfs_number(directory, "queue/max_segments");
    const uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);

    limits->transfer = tighter(limits->transfer, sysfs_number(directory, "queue/max_hw_sectors_kb") * KIB);
    limits->transfer = tighter(limits->transfer, segments > 1 ? (segments - 1) * page : page);
    limits->zero = min_u64(limits->zero, sysfs_number(directory, "queue/write_zeroes_max_bytes"));
    limits->zero_unmaps = limits->zero_unmaps && limits->zero != 0;
    if (sysfs_number(directory, "queue/discard_max_bytes") == 0)
        limits->discard_ranges = 0;
    limits->boundary = sysfs_number(directory, "queue/chunk_sectors") * SECTOR_BYTES;
}

/* A fabrics target that promises nothing, such as Linux's, hands deallocations to whatever it exports, and
 * reports that storage's granularity. A file has none. A small one suggests a plain disk, which may read as
 * zeros now and as the old data later, so Write Zeroes is safer there. A large one suggests a thin pool,
 * which Write Zeroes would fill, and which may not zero its new chunks. */
static void guess_backing_storage(struct device *device)
{
    const uint64_t granularity = device->disk.hints[HINT_DISCARD_GRANULARITY];

    if (granularity >= SMALLEST_CHUNK_BYTES)
        device->holes_may_change = true;
    else if (granularity != 0 && device->drive.limits.zero != 0)
        device->drive.limits.discards_are_stable = false;
}

bool namespace_describe(struct task *task, struct device *device, struct error *error)
{
    const struct disk node = device->disk;
    char directory[PATH_MAX];
    int32_t result = 0;

    /* Device-mapper passes NVMe ioctls down to a disk whose blocks are not its own, so ask sysfs first. */
    block_disk_directory(device, directory);
    if (S_ISBLK(device->status.st_mode) && (directory[0] == '\0' || sysfs_number(directory, "nsid") == 0))
        return true;
    if (nvme_get_nsid(device->fd, &device->drive.nsid) != 0)
        device->drive.nsid = (uint32_t)sysfs_number(directory, "nsid");

    device->link = link_open(task, device->name, device->fd, directory, error);
    if (device->link == NULL || !try_identify(device, &result, error))
        return false;
    if (result == -EACCES || result == -EPERM || result == -ENOTTY) {
        do_without_identify(device, directory, result);
        return true;
    }
    if (result != 0)
        return identify_failed(device, result, error);
    if (node.zone_bytes != 0 && device->disk.zone_bytes == 0)
        device->obstacle = ZONES_OUT_OF_REACH;
    if (device->disk.metadata_size != 0 && !device->disk.metadata_extended &&
        !has_integrity_profile(directory))
        device->obstacle = "Linux cannot transfer its separate metadata, as over most fabrics";

    apply_kernel_limits(directory, &device->drive.limits);
    if (device->disk.hole_reads == HOLES_UNREPORTED && !namespace_is_on_pcie(directory))
        guess_backing_storage(device);
    device->limits.discards_are_stable = device->drive.limits.discards_are_stable;

    /* The kernel would split a larger request wherever it likes, not where the hints want. */
    device->limits.transfer = tighter(device->limits.transfer, device->drive.limits.transfer);
    device->limits.transfer =
        tighter(device->limits.transfer, sysfs_number(directory, "queue/max_sectors_kb") * KIB);
    device->limits.transfer = max_u64(device->limits.transfer, device->block_bytes);
    return fit_to_node(device, &node, error);
}
