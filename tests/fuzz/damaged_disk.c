#include "damaged_disk.h"
#include "fuzz.h"

#include "base/bytes.h"
#include "device/signature.h"
#include "device/stack.h"
#include "map/fs/volume.h"
#include "map/thin_metadata.h"

#include <fcntl.h>

#define THIN_CHUNK_BYTES (64 * KIB)

static const char *const names[DISK_COUNT] = {
    "ext4",  "xfs",   "xfs-v4", "btrfs", "btrfs-block-group-tree", "ntfs",
    "fat12", "fat32", "exfat",  "lvm",   "thin-metadata"};
static struct damaged_disk disks[DISK_COUNT];
static struct damaged_disk *current;
static bool *sector_was_read; /* while a sound disk is mapped */

bool __real_volume_read(struct volume *volume, uint64_t offset, void *data, size_t bytes,
                        struct error *error);
int __real_signature_count(int fd, uint32_t sector_size, struct range range, char *type, size_t capacity);

bool __wrap_volume_read(struct volume *volume, uint64_t offset, void *data, size_t bytes, struct error *error)
{
    const uint64_t start = sector_was_read != NULL ? volume->pieces[0].start + offset : 0;

    for (uint64_t at = align_down(start, SECTOR_BYTES); sector_was_read != NULL && at < start + bytes;
         at += SECTOR_BYTES)
        sector_was_read[min_u64(at, volume->pieces[0].end - 1) / SECTOR_BYTES] = true;
    return __real_volume_read(volume, offset, data, bytes, error);
}

/* libblkid is asked only about the sound disk, so that it neither slows the parsers down nor shields them. */
int __wrap_signature_count(int fd, uint32_t sector_size, struct range range, char *type, size_t capacity)
{
    static char types[DISK_COUNT][2][32];
    char *known = types[current - disks][range.end < current->device->disk.size_bytes];

    if (known[0] == '\0')
        __real_signature_count(fd, sector_size, range, known, sizeof types[0][0]);
    snprintf(type, capacity, "%s", known);
    return 1;
}

bool __wrap_signature_partitions(const struct device *device, struct partition *list, size_t capacity,
                                 size_t *count)
{
    (void)device;
    (void)list;
    (void)capacity;
    *count = 0;
    return true;
}

void __wrap_stack_find(const struct stat *object, struct stack *stack)
{
    (void)object;
    stack->count = 0;
}

static bool is_thin(const struct damaged_disk *disk)
{
    return disk == &disks[DISK_COUNT - 1];
}

static void add(struct extent_list *list, struct range range)
{
    struct error error;

    require(range.start <= range.end);
    require(range.start == range.end ||
            extent_list_add(list, (struct listed_extent){range.start, range.end, EXTENT_HOLE}, &error));
}

static uint64_t thin_reached;

static bool skip_up_to_chunk(const void *skipped, struct range chunk)
{
    add((struct extent_list *)skipped, (struct range){thin_reached, chunk.start});
    thin_reached = chunk.end;
    return true;
}

/* This metadata has no snapshot, which makes its own superblock serve as one. */
static void list_thin(struct damaged_disk *disk, struct extent_list *skipped)
{
    struct error error;
    const struct thin_query query = {.task = &disk->task,
                                     .fd = disk->fd,
                                     .volume_id = 1,
                                     .chunk_bytes = THIN_CHUNK_BYTES,
                                     .deadline_seconds = now_seconds() + 600,
                                     .add = skip_up_to_chunk,
                                     .context = skipped,
                                     .error = &error};

    thin_reached = 0;
    if (thin_metadata_list(&query)) {
        add(skipped, (struct range){thin_reached, DISK_BYTES_MAX});
        return;
    }
    require(error.cause == CAUSE_DOUBT);
    extent_list_close(skipped);
    memset(skipped, 0, sizeof *skipped);
}

static void list_free(struct damaged_disk *disk, struct extent_list *skipped)
{
    struct error error;
    CLEANUP(fs_survey_freep) struct fs_survey *survey = fs_survey(&disk->task, disk->device, false, &error);
    struct listed_extent extent;

    require(survey != NULL);
    do {
        require(extent_list_next(&survey->free, &extent, &error) &&
                extent.end <= disk->device->disk.size_bytes);
        add(skipped, (struct range){extent.start, extent.end});
    } while (extent.start < extent.end);
}

uint64_t disk_skipped(struct damaged_disk *disk, struct extent_list *skipped)
{
    struct listed_extent extent = {0};
    struct error error;
    uint64_t bytes = 0;

    current = disk;
    (is_thin(disk) ? list_thin : list_free)(disk, skipped);
    for (uint64_t reached = 0; extent_list_next(skipped, &extent, &error) && extent.start < extent.end;
         reached = extent.end) {
        require(extent.start >= reached);
        bytes += extent.end - extent.start;
    }
    extent_list_rewind(skipped);
    return bytes;
}

static void find_metadata(struct damaged_disk *disk)
{
    const uint64_t sectors = disk->device->disk.size_bytes / SECTOR_BYTES;
    struct error error;
    CLEANUP(extent_list_freep) struct extent_list *skipped = allocate(1, sizeof *skipped, &error);
    uint8_t sector[SECTOR_BYTES];

    sector_was_read = calloc(sectors, sizeof *sector_was_read);
    require(skipped != NULL && sector_was_read != NULL && disk_skipped(disk, skipped) > MIB);
    for (uint64_t at = 0; at < sectors * SECTOR_BYTES; at += SECTOR_BYTES) {
        if (!sector_was_read[at / SECTOR_BYTES] && !is_thin(disk))
            continue;
        require(pread(disk->fd, sector, sizeof sector, (off_t)at) == sizeof sector);
        if (is_zero(sector, sizeof sector))
            continue;
        if (disk->metadata_count == 0 || disk->metadata[disk->metadata_count - 1].end != at) {
            struct range *run = APPEND(disk->metadata, disk->metadata_count, &error);

            require(run != NULL);
            run->start = at;
        }
        disk->metadata[disk->metadata_count - 1].end = at + SECTOR_BYTES;
    }
    free(TAKE(sector_was_read));
}

struct damaged_disk *disk_open(size_t index)
{
    struct damaged_disk *disk = &disks[index];
    struct nsclone_options options = NSCLONE_OPTIONS_INIT;
    struct nsclone_report *report = NULL;
    struct error error;

    if (disk->name != NULL)
        return disk;
    disk->name = names[index];
    disk->fd = memfd_create(disk->name, 0);
    options.flags = NSCLONE_FORCE;
    require(nsclone_restore(text_printf(DISKS "/%s.nsc", disk->name).s,
                            text_printf("/proc/self/fd/%d", disk->fd).s, &options, &report) == NSCLONE_OK);
    nsclone_report_free(report);
    task_begin(&disk->task, (struct task_callbacks){0}, 1, 0);
    disk->device = device_from_file(&disk->task, disk->name, disk->fd, NSCLONE_IO_SYNC, &error);
    require(disk->device != NULL && fcntl(disk->fd, F_SETFL, 0) == 0);
    find_metadata(disk);
    return disk;
}

uint64_t disk_place(const struct damaged_disk *disk, uint64_t run, uint64_t position)
{
    const struct range range = disk->metadata[run % disk->metadata_count];

    return range.start + position % (range.end - range.start);
}

uint8_t disk_byte(const struct damaged_disk *disk, uint64_t offset)
{
    uint8_t byte = 0;

    require(pread(disk->fd, &byte, 1, (off_t)offset) == 1);
    return byte;
}

void disk_change(struct damaged_disk *disk, uint64_t offset, uint8_t value)
{
    require(disk->change_count < CHANGES_MAX);
    disk->changes[disk->change_count].offset = offset;
    disk->changes[disk->change_count++].before = disk_byte(disk, offset);
    require(pwrite(disk->fd, &value, 1, (off_t)offset) == 1);
}

void disk_mend(struct damaged_disk *disk)
{
    while (disk->change_count > 0) {
        disk->change_count--;
        require(pwrite(disk->fd, &disk->changes[disk->change_count].before, 1,
                       (off_t)disk->changes[disk->change_count].offset) == 1);
    }
}
