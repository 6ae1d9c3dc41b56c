#include "device/changes.h"

#include "base/sysfs.h"
#include "device/setup.h"
#include "device/stack.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/statvfs.h>
#include <sys/utsname.h>
#include <unistd.h>

#define IN_FLIGHT_SECONDS 0.5
#define NEARLY_FULL_BYTES (64 * MIB)

/* Fields of a block device's `stat` in sysfs. */
#define FIELD_SECTORS_WRITTEN 6
#define FIELD_SECTORS_DISCARDED 13

static bool write_back_node(const struct device *device, dev_t node, struct error *error)
{
    CLEANUP(closep) const int fd = open_block_node(node, O_RDONLY);

    return write_back_descriptor(device, fd, error);
}

/* Every node has a cache of its own, so the caches are written back from the top of the stack down. */
bool device_settle(const struct device *device, struct error *error)
{
    struct stack stack;
    struct stat below;
    char path[PATH_MAX];
    bool all = false;

    stack_find(&device->status, &stack);
    for (size_t i = stack.count; i-- > 0;) {
        if (stack.entries[i].device != device->status.st_rdev &&
            !write_back_node(device, stack.entries[i].device, error))
            return false;
    }
    if (!device_write_back(device, error))
        return false;
    if (S_ISBLK(device->status.st_mode) && stack_below(device->status.st_rdev, &below, path, &all) &&
        S_ISBLK(below.st_mode))
        return write_back_node(device, below.st_rdev, error);
    return true;
}

static uint64_t file_stamp(const struct stat *status)
{
    return (uint64_t)status->st_ctim.tv_sec * 1000000000 + (uint64_t)status->st_ctim.tv_nsec +
           (uint64_t)status->st_size;
}

static uint64_t sectors_changed(const char *directory)
{
    char line[512];
    char *cursor = line;
    uint64_t sectors = 0;

    sysfs_text(directory, "stat", line, sizeof line);
    for (int field = 0; field <= FIELD_SECTORS_DISCARDED; field++) {
        const uint64_t value = strtoull(cursor, &cursor, 10);

        sectors += field == FIELD_SECTORS_WRITTEN || field == FIELD_SECTORS_DISCARDED ? value : 0;
    }
    return sectors;
}

/* The paths of a multipath nvmeXnY are named nvmeXcZnY. */
static uint64_t sum_over_hidden_paths(const char *directory, uint64_t (*count)(const char *directory))
{
    const char *name = strrchr(directory, '/') + 1;
    const char *last_n = strrchr(name, 'n');
    char pattern[PATH_MAX];
    uint64_t sum = 0;
    CLEANUP(globfree) glob_t paths = {0};

    if (strncmp(name, "nvme", 4) != 0)
        return sum;
    snprintf(pattern, sizeof pattern, "/sys/block/%.*sc*%s", (int)(last_n - name), name, last_n);
    if (glob(pattern, 0, NULL, &paths) != 0)
        return sum;
    for (size_t i = 0; i < paths.gl_pathc; i++)
        sum += count(paths.gl_pathv[i]);
    return sum;
}

/* Older kernels count the I/O of a multipath namespace only on its paths. */
static uint64_t sum_over_paths(const char *directory, uint64_t (*count)(const char *directory))
{
    return count(directory) + sum_over_hidden_paths(directory, count);
}

static uint64_t writes_in_flight(const char *directory)
{
    char line[64];
    char *rest = NULL;

    sysfs_text(directory, "inflight", line, sizeof line);
    strtoull(line, &rest, 10); /* reads come first */
    return strtoull(rest, NULL, 10);
}

/* A suspended device holds writes back without counting them. */
static bool has_writes_in_flight(const char *directory)
{
    return sum_over_paths(directory, writes_in_flight) > 0 || sysfs_number(directory, "dm/suspended") != 0;
}

static bool await_writes(const char *directory)
{
    const double deadline = now_seconds() + IN_FLIGHT_SECONDS;

    while (has_writes_in_flight(directory)) {
        if (now_seconds() > deadline)
            return false;
        usleep(100);
    }
    return true;
}

bool device_await_writes(const struct device *device)
{
    return device->sysfs[0] == '\0' || await_writes(device->sysfs);
}

/* With multipath, the requests belong to the paths, and a newer kernel counts their bios once more for the
 * namespace. */
uint64_t block_completed_bytes(dev_t disk)
{
    char directory[PATH_MAX];

    if (!sysfs_directory("block", disk, directory))
        return 0;
    if (sysfs_has(directory, "mq"))
        return sectors_changed(directory) * SECTOR_BYTES;
    return sum_over_hidden_paths(directory, sectors_changed) * SECTOR_BYTES;
}

bool block_is_being_written(dev_t device)
{
    char directory[PATH_MAX];

    return sysfs_directory("block", device, directory) && has_writes_in_flight(directory);
}

bool block_await_writes(dev_t device)
{
    char directory[PATH_MAX];

    return !sysfs_directory("block", device, directory) || await_writes(directory);
}

uint64_t block_backing_stamp(dev_t device, bool accepts_part)
{
    struct stat status;
    char path[PATH_MAX];
    bool all = false;

    if (!stack_below(device, &status, path, &all) || !(all || accepts_part) || stat(path, &status) != 0)
        return 0;
    return file_stamp(&status);
}

uint64_t device_write_stamp(const struct device *device)
{
    struct stat status;

    if (device->sysfs[0] != '\0')
        return sum_over_paths(device->sysfs, sectors_changed) +
               (S_ISBLK(device->status.st_mode) ? block_backing_stamp(device->status.st_rdev, false) : 0);
    if (device->disk.kind == DISK_FILE && fstat(device->fd, &status) == 0)
        return file_stamp(&status);
    return 0;
}

bool device_counts_writes(const struct device *device)
{
    char disk[PATH_MAX];
    char iostats[8];

    if (device->sysfs[0] == '\0')
        return true;
    block_disk_directory(device, disk);
    if (sysfs_number(disk, "nsid") != 0 && !sysfs_has(disk, "mq"))
        return strcmp(disk, device->sysfs) == 0;
    return !sysfs_has(disk, "mq") || !sysfs_text(disk, "queue/iostats", iostats, sizeof iostats) ||
           strcmp(iostats, "0") != 0;
}

uint64_t device_data_stamp(const struct device *device)
{
    const char *name = strrchr(device->sysfs, '/');
    uint64_t stamp = device_write_stamp(device);
    char pattern[PATH_MAX + 32];
    CLEANUP(globfree) glob_t arrays = {0};

    snprintf(pattern, sizeof pattern, "%s{,/%s*}/holders/md*", device->sysfs, name != NULL ? name + 1 : "");
    if (device->sysfs[0] == '\0' || glob(pattern, GLOB_BRACE | GLOB_NOSORT, NULL, &arrays) != 0)
        return stamp;
    for (size_t i = 0; i < arrays.gl_pathc; i++) {
        char *path = arrays.gl_pathv[i];
        const uint64_t array_sectors = sectors_changed(path);

        /* The array's count replaces that of its member, unless the array counts nothing, as before
         * Linux 5.14. */
        *strstr(path + strlen(device->sysfs), "/holders/") = '\0';
        if (array_sectors != 0)
            stamp += array_sectors - sum_over_paths(path, sectors_changed);
    }
    return stamp;
}

bool device_has_kept_its_size(const struct device *device)
{
    const off_t size = lseek(device->fd, 0, SEEK_END);

    return size < 0 || (size == 0 && device->needs_nvme_commands) ||
           (uint64_t)size == device->disk.size_bytes;
}

/* When the disk under its file has space for only part of a write, the loop driver reports a whole write. */
static bool is_loop_on_full_disk(const struct device *device)
{
    struct stat layer = device->status;
    char path[PATH_MAX] = "";
    struct statvfs space;
    bool all = false;

    while (S_ISBLK(layer.st_mode)) {
        if (!stack_below(layer.st_rdev, &layer, path, &all))
            return false;
    }
    return statvfs(path, &space) == 0 && (uint64_t)space.f_bavail * space.f_frsize < NEARLY_FULL_BYTES;
}

/* Before Linux 6.12, the ring reports success for a command whose separate metadata could not be mapped for
 * DMA. */
static bool may_skip_writes(const struct device *device)
{
    struct utsname system;

    if (device->io != NSCLONE_IO_PASSTHROUGH || device->disk.metadata_size == 0 ||
        device->disk.metadata_extended)
        return false;
    return uname(&system) != 0 || strverscmp(system.release, "6.12") < 0;
}

const char *device_doubt_about_writes(const struct device *device)
{
    if (paths_have_changed(device_paths(device)))
        return "was reset or lost a path, and may have lost cached writes with it";
    if (may_skip_writes(device))
        return "has separate metadata, with which this kernel may skip a write and report success";
    if (is_loop_on_full_disk(device))
        return "is a loop device whose file's disk is nearly full, and may have cut a write short";
    return NULL;
}

bool device_is_unchanged(const struct device *device)
{
    if (device->disk.kind != DISK_FILE)
        return device_has_kept_its_size(device);
    return device_write_stamp(device) == file_stamp(&device->status);
}

/* Accepts -1. */
static void flush_buffers(int fd)
{
    if (fd >= 0 && ioctl(fd, BLKFLSBUF, 0) != 0)
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
}

void device_drop_cache(const struct device *device)
{
    if (S_ISBLK(device->status.st_mode))
        posix_fadvise(device->fd, 0, 0, POSIX_FADV_DONTNEED);
}

void device_reread_partitions(const struct device *device, struct task *task)
{
    struct stack stack;

    if (!S_ISBLK(device->status.st_mode))
        return;
    flush_buffers(device->fd);
    stack_find(&device->status, &stack);
    for (size_t i = 1; i < stack.count; i++) {
        CLEANUP(closep) const int fd = open_block_node(stack.entries[i].device, O_RDONLY);

        flush_buffers(fd);
    }

    /* Most devices that refuse BLKRRPART with these two errors cannot have partitions at all. */
    if (ioctl(device->fd, BLKRRPART, 0) != 0 && errno != EINVAL && errno != ENOTTY)
        task_note(task, NSCLONE_NOTE_WARNING,
                  "the kernel did not reread the partitions of %s (%m); run: blockdev --rereadpt %s",
                  device->name, text_quoted(device->name).s);
}
