#include "device/stack.h"

#include "base/cleanup.h"
#include "base/sysfs.h"
#include "base/units.h"
#include "device/nodes.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>

enum {
    DEPTH_MAX = 16
};

DEFINE_CLEANUP(closedir, DIR)

/* The range of a file or a device that a partition or a loop device covers. */
struct backing {
    struct stat object;
    struct range range;
    bool covers_all;
    char path[PATH_MAX];
};

bool same_object(const struct stat *a, const struct stat *b)
{
    if (S_ISBLK(a->st_mode) && S_ISBLK(b->st_mode))
        return a->st_rdev == b->st_rdev;
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

static bool node_path(dev_t device, char *path)
{
    char directory[PATH_MAX];

    if (sysfs_directory("block", device, directory) && node_in_dev(directory, S_IFBLK, path))
        return true;
    path[0] = '\0';
    return false;
}

int open_block_node(dev_t device, int flags)
{
    char path[PATH_MAX];

    if (node_path(device, path))
        return open(path, flags | O_NONBLOCK | O_CLOEXEC);
    errno = ENOENT;
    return -1;
}

/* The path from sysfs may be gone, or belong to another mount namespace, so ask the loop driver first. */
static bool find_loop_backing(dev_t loop, struct backing *backing)
{
    CLEANUP(closep) const int fd = open_block_node(loop, O_RDONLY);
    struct loop_info64 info;
    struct stat named = {0};
    const bool path_exists = stat(backing->path, &named) == 0;

    if (fd < 0 || ioctl(fd, LOOP_GET_STATUS64, &info) != 0) {
        backing->object = named;
        return path_exists;
    }
    backing->object = (struct stat){
        .st_mode = info.lo_rdevice != 0 ? S_IFBLK : S_IFREG,
        .st_rdev = info.lo_rdevice,
        .st_dev = info.lo_device,
        .st_ino = info.lo_inode,
    };
    if (!path_exists || !same_object(&named, &backing->object))
        backing->path[0] = '\0';
    return true;
}

static bool backing_of(dev_t device, struct backing *backing)
{
    char directory[PATH_MAX];

    if (!sysfs_directory("block", device, directory))
        return false;

    const uint64_t size = sysfs_number(directory, "size") * SECTOR_BYTES;

    if (sysfs_number(directory, "partition") != 0) {
        *backing =
            (struct backing){.object = {.st_mode = S_IFBLK, .st_rdev = sysfs_device(directory, "../dev")}};
        backing->range.start = sysfs_number(directory, "start") * SECTOR_BYTES;
        node_path(backing->object.st_rdev, backing->path);
    } else if (sysfs_text(directory, "loop/backing_file", backing->path, PATH_MAX) &&
               find_loop_backing(device, backing)) {
        backing->range.start = sysfs_number(directory, "loop/offset");
        backing->covers_all = backing->range.start == 0 && sysfs_number(directory, "loop/sizelimit") == 0;
    } else {
        return false;
    }
    backing->range.end = backing->range.start + size;
    return true;
}

bool stack_below(dev_t device, struct stat *below, char *path, bool *covers_all)
{
    struct backing backing;

    if (!backing_of(device, &backing))
        return false;
    *below = backing.object;
    *covers_all = backing.covers_all;
    memcpy(path, backing.path, PATH_MAX);
    return true;
}

bool stack_start_below(dev_t device, struct stat *below, uint64_t *start_bytes)
{
    struct backing backing;

    if (!backing_of(device, &backing))
        return false;
    *below = backing.object;
    *start_bytes = backing.range.start;
    return true;
}

static void add(struct stack *stack, dev_t device, enum relation relation)
{
    if (stack_has(stack, device))
        return;
    if (stack->count == STACK_MAX)
        stack->incomplete = true;
    else if (device != 0)
        stack->entries[stack->count++] = (struct stack_entry){device, relation};
}

/* Which entries of a sysfs directory to add. */
struct filter {
    const char *attribute;         /* an attribute that they must have, or NULL */
    const struct backing *overlap; /* bytes that they must overlap, or NULL */
    dev_t except;
};

static bool overlaps(dev_t device, const struct backing *wanted)
{
    struct backing backing;

    return backing_of(device, &backing) && same_object(&backing.object, &wanted->object) &&
           backing.range.start < wanted->range.end && wanted->range.start < backing.range.end;
}

static void add_listed(struct stack *stack, const char *directory, struct filter filter,
                       enum relation relation)
{
    CLEANUP(closedirp) DIR *listing = opendir(directory);
    char path[2 * PATH_MAX];
    char text[32];

    if (listing == NULL)
        return;
    for (const struct dirent *entry = readdir(listing); entry != NULL; entry = readdir(listing)) {
        snprintf(path, sizeof path, "%s/%s", directory, entry->d_name);
        if (entry->d_name[0] == '.' ||
            (filter.attribute != NULL && !sysfs_text(path, filter.attribute, text, sizeof text)))
            continue;

        const dev_t device = sysfs_device(path, "dev");

        if (device != filter.except && (filter.overlap == NULL || overlaps(device, filter.overlap)))
            add(stack, device, relation);
    }
}

static void add_loops(struct stack *stack, const struct backing *overlap, dev_t except,
                      enum relation relation)
{
    add_listed(stack, "/sys/block", (struct filter){"loop/offset", overlap, except}, relation);
}

static void add_above(struct stack *stack, struct stack_entry entry)
{
    const struct backing whole = {.object = {.st_mode = S_IFBLK, .st_rdev = entry.device},
                                  .range.end = UINT64_MAX};
    const enum relation above = entry.relation == RELATION_BESIDE ? RELATION_BESIDE : RELATION_ABOVE;
    char directory[PATH_MAX];
    char holders[PATH_MAX + 16];

    if (!sysfs_directory("block", entry.device, directory))
        return;
    snprintf(holders, sizeof holders, "%s/holders", directory);
    add_listed(stack, directory, (struct filter){.attribute = "partition"}, entry.relation);
    add_listed(stack, holders, (struct filter){0}, above);
    add_loops(stack, &whole, 0, above);
}

/* Descends from the device, and at each level adds the loop devices that overlap the device's bytes. */
static void add_beside(struct stack *stack, dev_t device)
{
    struct range ours = {0, DISK_BYTES_MAX};
    struct backing backing;

    for (int depth = 0; depth < DEPTH_MAX && device != 0 && backing_of(device, &backing); depth++) {
        ours = (struct range){backing.range.start + ours.start,
                              min_u64(backing.range.start + ours.end, backing.range.end)};
        backing.range = ours;
        add_loops(stack, &backing, device, RELATION_BESIDE);
        device = S_ISBLK(backing.object.st_mode) ? backing.object.st_rdev : 0;
    }
}

static bool have_same(const char *directory, const char *other, const char *attribute)
{
    char ours[256];
    char theirs[256];

    return sysfs_text(directory, attribute, ours, sizeof ours) &&
           sysfs_text(other, attribute, theirs, sizeof theirs) && strcmp(ours, theirs) == 0;
}

/* With nvme_core.multipath=N, each path to a namespace has its own node, and an exclusive claim on one node
 * does not keep programs from opening the others. */
static void add_twins(struct stack *stack, dev_t device)
{
    char directory[PATH_MAX];
    struct backing partition;

    if (!sysfs_directory("block", device, directory))
        return;

    const bool is_partition = sysfs_number(directory, "partition") != 0 && backing_of(device, &partition);

    if (is_partition)
        *strrchr(directory, '/') = '\0';
    if (sysfs_number(directory, "nsid") == 0)
        return;

    CLEANUP(globfree) glob_t others = sysfs_glob("/sys/block", "nvme*");

    for (size_t i = 0; i < others.gl_pathc; i++) {
        const char *other = others.gl_pathv[i];

        if (!have_same(directory, other, "nsid") || !have_same(directory, other, "wwid") ||
            !have_same(directory, other, "device/subsysnqn") || have_same(directory, other, "dev"))
            continue;
        if (is_partition) {
            partition.object.st_rdev = sysfs_device(other, "dev");
            add_listed(stack, other, (struct filter){"partition", &partition, 0}, RELATION_TWIN);
        } else {
            add(stack, sysfs_device(other, "dev"), RELATION_TWIN);
        }
    }
}

void stack_add(struct stack *stack, dev_t device)
{
    const size_t known = stack->count;

    add(stack, device, RELATION_ABOVE);
    for (size_t i = known; i < stack->count; i++)
        add_above(stack, stack->entries[i]);
}

bool stack_has(const struct stack *stack, dev_t device)
{
    for (size_t i = 0; i < stack->count; i++) {
        if (stack->entries[i].device == device)
            return true;
    }
    return false;
}

struct text block_name(dev_t device)
{
    char directory[PATH_MAX];
    char mapped[128];

    if (!sysfs_directory("block", device, directory))
        return text_printf("the block device %u:%u", major(device), minor(device));
    if (sysfs_text(directory, "dm/name", mapped, sizeof mapped))
        return text_printf("/dev/mapper/%s", mapped);
    return text_printf("/dev%.200s", strrchr(directory, '/'));
}

bool lies_on(const struct stat *upper, const struct stat *object)
{
    struct stat level = *upper;
    char path[PATH_MAX];
    bool covers_all = false;

    while (!same_object(&level, object)) {
        if (!S_ISBLK(level.st_mode) || !stack_below(level.st_rdev, &level, path, &covers_all))
            return false;
    }
    return true;
}

/* The search is breadth first, so that a cycle does no harm. */
void stack_find(const struct stat *object, struct stack *stack)
{
    stack->count = 0;
    stack->incomplete = false;
    if (S_ISBLK(object->st_mode)) {
        add(stack, object->st_rdev, RELATION_SELF);
        add_beside(stack, object->st_rdev);
        add_twins(stack, object->st_rdev);
    } else if (S_ISREG(object->st_mode)) {
        add_loops(stack, &(struct backing){.object = *object, .range.end = UINT64_MAX}, 0, RELATION_ABOVE);
    }
    for (size_t i = 0; i < stack->count; i++)
        add_above(stack, stack->entries[i]);
}
