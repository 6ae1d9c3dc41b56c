#include "live/other_writers.h"

#include "base/sysfs.h"
#include "device/changes.h"
#include "device/nodes.h"
#include "device/sharing.h"
#include "device/stack.h"

/* A disk at the bottom of the layout. */
struct bottom_disk {
    size_t index; /* in the layout */
    dev_t number;
    uint64_t backing_stamp; /* block_backing_stamp at the start of the period */

    const struct device *namespace; /* NULL unless other hosts must be ruled out */
    uint64_t sharing_stamp;
    struct device *opened; /* `namespace`, unless that is the source */
    char *node;            /* the name of `opened` */
};

struct other_writers {
    struct task task; /* for the namespaces under the source, of whose outages the user need not hear */
    struct bottom_disk disks[WATCH_DISKS_MAX];
    size_t count;
};

/* True if another device covers the same bytes, or if the disk is a loop device on another block device. */
static bool is_writable_through_others(dev_t device)
{
    struct stat level = {.st_mode = S_IFBLK, .st_rdev = device};
    struct stack stack;
    char path[PATH_MAX];
    bool covers_all = false;

    if (!sysfs_directory("block", device, path))
        return true;

    const bool is_partition = sysfs_number(path, "partition") != 0;
    size_t levels_left = is_partition ? 2 : 1;

    if (sysfs_count(path, is_partition ? "../holders/*/dm/uuid" : "holders/*/dm/uuid", "mpath-") > 0)
        return true;
    stack_find(&level, &stack);
    for (size_t i = 0; i < stack.count; i++) {
        if (stack.entries[i].relation == RELATION_BESIDE || stack.entries[i].relation == RELATION_TWIN)
            return true;
    }
    while (levels_left > 0 && S_ISBLK(level.st_mode) && stack_below(level.st_rdev, &level, path, &covers_all))
        levels_left--;
    return levels_left == 0 && S_ISBLK(level.st_mode);
}

static const struct device *open_namespace(struct task *task, struct bottom_disk *disk)
{
    char directory[PATH_MAX];
    struct error error;

    disk->node = malloc(PATH_MAX);
    if (disk->node != NULL && sysfs_directory("block", disk->number, directory) &&
        node_in_dev(directory, S_IFBLK, disk->node))
        disk->opened = device_open(task, disk->node, ACCESS_UNCLAIMED, NSCLONE_IO_SYNC, NULL, &error);
    return disk->opened;
}

static bool rule_out_other_hosts(struct other_writers *writers, struct bottom_disk *disk,
                                 const struct device *source, struct text *reason)
{
    disk->namespace = disk->index == 0 ? source : open_namespace(&writers->task, disk);
    if (disk->namespace != NULL && device_excludes_other_hosts(disk->namespace, &disk->sharing_stamp))
        return true;
    *reason = text_printf("another host may share %.200s; if none writes to it, add --unshared",
                          disk->index == 0 ? "it" : block_name(disk->number).s);
    return false;
}

struct other_writers *other_writers_open(const struct device *source, const struct layout *layout,
                                         bool is_unshared, struct text *reason)
{
    CLEANUP(other_writers_closep) struct other_writers *writers = calloc(1, sizeof *writers);

    if (writers == NULL) {
        *reason = (struct text){"memory ran out"};
        return NULL;
    }
    task_begin(&writers->task, (struct task_callbacks){0}, 1, 0);
    for (size_t i = 0; i < layout->watched.disk_count; i++) {
        const dev_t number = layout_device(layout, i);

        if (!layout_takes_requests(layout, i))
            continue;
        if (is_writable_through_others(i == 0 ? source->status.st_rdev : number)) {
            *reason = (struct text){"its blocks can be written through another device"};
            return NULL;
        }

        struct bottom_disk *disk = &writers->disks[writers->count++];

        *disk =
            (struct bottom_disk){.index = i, .number = number, .backing_stamp = block_backing_stamp(number)};
        if (layout->watched.disks[i].kind == WATCH_NVME && !is_unshared &&
            !rule_out_other_hosts(writers, disk, source, reason))
            return NULL;
    }
    return TAKE(writers);
}

void other_writers_close(struct other_writers *writers)
{
    if (writers == NULL)
        return;
    for (size_t i = 0; i < writers->count; i++) {
        device_close(writers->disks[i].opened);
        free(writers->disks[i].node);
    }
    task_end(&writers->task);
    free(writers);
}

static bool may_another_host_have_written(const struct bottom_disk *disk)
{
    uint64_t stamp = 0;

    if (disk->namespace == NULL)
        return false;
    return !device_excludes_other_hosts(disk->namespace, &stamp) || stamp != disk->sharing_stamp;
}

/* The file under a loop device can be written directly. A change of the file's stamp reveals that only while
 * no write comes through the device. A write shows first in the stamp, then as in flight, and last in
 * `was_written`, so they are read in that order. */
static bool was_file_written(const struct bottom_disk *disk, uint64_t stamp,
                             const volatile struct watch_state *state)
{
    return stamp != disk->backing_stamp && !block_is_being_written(disk->number) &&
           !state->was_written[disk->index];
}

/* Other disks have no stamp, and are spared the search for one. */
static uint64_t read_backing_stamp(const struct bottom_disk *disk)
{
    return disk->backing_stamp != 0 ? block_backing_stamp(disk->number) : 0;
}

bool other_writers_may_have_written(struct other_writers *writers, volatile struct watch_state *state)
{
    for (size_t i = 0; i < writers->count; i++) {
        const struct bottom_disk *disk = &writers->disks[i];

        if (may_another_host_have_written(disk) || was_file_written(disk, read_backing_stamp(disk), state))
            return true;
    }
    return false;
}

bool other_writers_renew(struct other_writers *writers, volatile struct watch_state *state)
{
    bool may_have_written = false;

    for (size_t i = 0; i < writers->count; i++) {
        struct bottom_disk *disk = &writers->disks[i];
        const bool was_written = __atomic_exchange_n(&state->was_written[disk->index], 0, __ATOMIC_SEQ_CST);
        const uint64_t stamp = read_backing_stamp(disk);

        if (may_another_host_have_written(disk) || (!was_written && was_file_written(disk, stamp, state)))
            may_have_written = true;
        disk->backing_stamp = stamp;
    }
    return may_have_written;
}
