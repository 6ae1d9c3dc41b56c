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
    bool between_jobs;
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

/* Nothing rules out other hosts on a networked disk that is not NVMe. A live copy takes that risk for its few
 * minutes, during which a user would hardly move the workload to another host. */
static bool rule_out_other_hosts(struct other_writers *writers, struct bottom_disk *disk,
                                 const struct layout *layout, const struct device *source)
{
    if (layout->watched.disks[disk->index].kind != WATCH_NVME)
        return !writers->between_jobs || !block_is_networked(disk->number);
    disk->namespace = disk->index == 0 ? source : open_namespace(&writers->task, disk);
    return disk->namespace != NULL &&
           device_excludes_other_hosts(disk->namespace, writers->between_jobs, &disk->sharing_stamp);
}

static bool is_loop_device(dev_t disk)
{
    char directory[PATH_MAX];

    return sysfs_directory("block", disk, directory) && sysfs_has(directory, "loop");
}

struct other_writers *other_writers_open(const struct device *source, const struct layout *layout,
                                         struct other_hosts hosts, struct text *reason)
{
    CLEANUP(other_writers_closep) struct other_writers *writers = calloc(1, sizeof *writers);

    if (writers == NULL) {
        *reason = (struct text){"memory ran out"};
        return NULL;
    }
    writers->between_jobs = hosts.between_jobs;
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

        /* Writes to the rest of a loop device's file raise a doubt too. A backup can afford that, but a live
         * copy would never catch up. */
        *disk = (struct bottom_disk){
            .index = i, .number = number, .backing_stamp = block_backing_stamp(number, hosts.between_jobs)};
        if (hosts.between_jobs && !hosts.is_unshared && disk->backing_stamp == 0 && is_loop_device(number)) {
            *reason =
                (struct text){"the file under it cannot be seen; if nothing writes to that, add --unshared"};
            return NULL;
        }
        if (!hosts.is_unshared && !rule_out_other_hosts(writers, disk, layout, source)) {
            *reason = text_printf("another host may share %.200s; if none writes to it, add --unshared",
                                  i == 0 ? "it" : block_name(number).s);
            return NULL;
        }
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

static bool may_another_host_have_written(const struct other_writers *writers, const struct bottom_disk *disk)
{
    uint64_t stamp = 0;

    if (disk->namespace == NULL)
        return false;
    return !device_excludes_other_hosts(disk->namespace, writers->between_jobs, &stamp) ||
           stamp != disk->sharing_stamp;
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
    return disk->backing_stamp != 0 ? block_backing_stamp(disk->number, true) : 0;
}

bool other_writers_may_have_written(struct other_writers *writers, volatile struct watch_state *state)
{
    for (size_t i = 0; i < writers->count; i++) {
        const struct bottom_disk *disk = &writers->disks[i];

        if (may_another_host_have_written(writers, disk) ||
            was_file_written(disk, read_backing_stamp(disk), state))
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

        if (may_another_host_have_written(writers, disk) ||
            (!was_written && was_file_written(disk, stamp, state)))
            may_have_written = true;
        disk->backing_stamp = stamp;
    }
    return may_have_written;
}

struct writer_stamps other_writers_stamps(const struct other_writers *writers)
{
    struct writer_stamps stamps = {0};

    for (size_t i = 0; i < writers->count; i++) {
        stamps.backing[i] = writers->disks[i].backing_stamp;
        stamps.sharing[i] = writers->disks[i].sharing_stamp;
    }
    return stamps;
}

void other_writers_restore(struct other_writers *writers, const struct writer_stamps *stamps)
{
    for (size_t i = 0; i < writers->count; i++) {
        writers->disks[i].backing_stamp = stamps->backing[i];
        writers->disks[i].sharing_stamp = stamps->sharing[i];
    }
}
