#include "device/stack.h"

#include "base/sysfs.h"
#include "base/units.h"
#include "device/nodes.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <linux/loop.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    DEPTH_MAX = 16
};

/* Some bytes of a file or a device. */
struct place {
    struct stat object;
    struct range range;
    bool all;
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

/* The name in sysfs may be gone, or belong to another mount namespace, so the driver's word comes first. */
static bool find_backing(dev_t loop, struct place *place)
{
    const int fd = open_block_node(loop, O_RDONLY);
    struct loop_info64 info;
    struct stat named;
    bool known = stat(place->path, &named) == 0;

    if (fd >= 0 && ioctl(fd, LOOP_GET_STATUS64, &info) == 0) {
        place->object = (struct stat){
            .st_mode = info.lo_rdevice != 0 ? S_IFBLK : S_IFREG,
            .st_rdev = info.lo_rdevice,
            .st_dev = info.lo_device,
            .st_ino = info.lo_inode,
        };
        if (!known || !same_object(&named, &place->object))
            place->path[0] = '\0';
        known = true;
    } else if (known) {
        place->object = named;
    }
    if (fd >= 0)
        close(fd);
    return known;
}

static bool place_of(dev_t device, struct place *place)
{
    char directory[PATH_MAX];

    if (!sysfs_directory("block", device, directory))
        return false;

    const uint64_t size = sysfs_number(directory, "size") * SECTOR_BYTES;

    if (sysfs_number(directory, "partition") != 0) {
        *place = (struct place){.object = {.st_mode = S_IFBLK, .st_rdev = sysfs_device(directory, "../dev")}};
        place->range.start = sysfs_number(directory, "start") * SECTOR_BYTES;
        node_path(place->object.st_rdev, place->path);
    } else if (sysfs_text(directory, "loop/backing_file", place->path, PATH_MAX) &&
               find_backing(device, place)) {
        place->range.start = sysfs_number(directory, "loop/offset");
        place->all = place->range.start == 0 && sysfs_number(directory, "loop/sizelimit") == 0;
    } else {
        return false;
    }
    place->range.end = place->range.start + size;
    return true;
}

bool stack_below(dev_t device, struct stat *below, char *path, bool *all)
{
    struct place place;

    if (!place_of(device, &place))
        return false;
    *below = place.object;
    *all = place.all;
    memcpy(path, place.path, PATH_MAX);
    return true;
}

static void add(struct stack *stack, dev_t device, enum relation relation)
{
    if (stack_has(stack, device))
        return;
    if (stack->count == STACK_MAX)
        stack->incomplete = true;
    else if (device != 0)
        stack->layers[stack->count++] = (struct layer){device, relation};
}

/* Which entries of a sysfs directory to add. */
struct filter {
    const char *attribute;  /* that they must have, or NULL */
    const struct place *on; /* that they must overlap, or NULL */
    dev_t except;
};

static bool overlaps(dev_t device, const struct place *wanted)
{
    struct place place;

    return place_of(device, &place) && same_object(&place.object, &wanted->object) &&
           place.range.start < wanted->range.end && wanted->range.start < place.range.end;
}

static void add_entries(struct stack *stack, const char *directory, struct filter filter,
                        enum relation relation)
{
    DIR *listing = opendir(directory);
    char path[2 * PATH_MAX];
    char text[32];

    if (listing == NULL)
        return;
    for (const struct dirent *entry; (entry = readdir(listing)) != NULL;) {
        snprintf(path, sizeof path, "%s/%s", directory, entry->d_name);
        if (entry->d_name[0] == '.' ||
            (filter.attribute != NULL && !sysfs_text(path, filter.attribute, text, sizeof text)))
            continue;

        const dev_t device = sysfs_device(path, "dev");

        if (device != filter.except && (filter.on == NULL || overlaps(device, filter.on)))
            add(stack, device, relation);
    }
    closedir(listing);
}

static void add_loops(struct stack *stack, const struct place *on, dev_t except, enum relation relation)
{
    add_entries(stack, "/sys/block", (struct filter){"loop/offset", on, except}, relation);
}

static void add_above(struct stack *stack, struct layer layer)
{
    const struct place whole = {.object = {.st_mode = S_IFBLK, .st_rdev = layer.device},
                                .range.end = UINT64_MAX};
    const enum relation above = layer.relation == RELATION_BESIDE ? RELATION_BESIDE : RELATION_ABOVE;
    char directory[PATH_MAX];
    char holders[PATH_MAX + 16];

    if (!sysfs_directory("block", layer.device, directory))
        return;
    snprintf(holders, sizeof holders, "%s/holders", directory);
    add_entries(stack, directory, (struct filter){.attribute = "partition"}, layer.relation);
    add_entries(stack, holders, (struct filter){0}, above);
    add_loops(stack, &whole, 0, above);
}

static void add_beside(struct stack *stack, dev_t device)
{
    struct range ours = {0, DISK_BYTES_MAX};
    struct place place;

    for (int depth = 0; depth < DEPTH_MAX && device != 0 && place_of(device, &place); depth++) {
        ours = (struct range){place.range.start + ours.start,
                              min_u64(place.range.start + ours.end, place.range.end)};
        place.range = ours;
        add_loops(stack, &place, device, RELATION_BESIDE);
        device = S_ISBLK(place.object.st_mode) ? place.object.st_rdev : 0;
    }
}

static bool have_same(const char *directory, const char *other, const char *attribute)
{
    char ours[256];
    char theirs[256];

    return sysfs_text(directory, attribute, ours, sizeof ours) &&
           sysfs_text(other, attribute, theirs, sizeof theirs) && strcmp(ours, theirs) == 0;
}

/* With nvme_core.multipath=N, a claim on one path's node does not keep others from the rest. */
static void add_twins(struct stack *stack, dev_t device)
{
    char directory[PATH_MAX];
    struct place partition;
    glob_t others;

    if (!sysfs_directory("block", device, directory))
        return;

    const bool is_partition = sysfs_number(directory, "partition") != 0 && place_of(device, &partition);

    if (is_partition)
        *strrchr(directory, '/') = '\0';
    if (sysfs_number(directory, "nsid") == 0 || glob("/sys/block/nvme*", GLOB_NOSORT, NULL, &others) != 0)
        return;
    for (size_t i = 0; i < others.gl_pathc; i++) {
        const char *other = others.gl_pathv[i];

        if (!have_same(directory, other, "nsid") || !have_same(directory, other, "wwid") ||
            !have_same(directory, other, "device/subsysnqn") || have_same(directory, other, "dev"))
            continue;
        if (is_partition) {
            partition.object.st_rdev = sysfs_device(other, "dev");
            add_entries(stack, other, (struct filter){"partition", &partition, 0}, RELATION_TWIN);
        } else {
            add(stack, sysfs_device(other, "dev"), RELATION_TWIN);
        }
    }
    globfree(&others);
}

void stack_add(struct stack *stack, dev_t device)
{
    const size_t known = stack->count;

    add(stack, device, RELATION_ABOVE);
    for (size_t i = known; i < stack->count; i++)
        add_above(stack, stack->layers[i]);
}

bool stack_has(const struct stack *stack, dev_t device)
{
    for (size_t i = 0; i < stack->count; i++) {
        if (stack->layers[i].device == device)
            return true;
    }
    return false;
}

struct text block_name(dev_t device)
{
    char directory[PATH_MAX];
    char mapped[128];
    struct text text;

    if (!sysfs_directory("block", device, directory))
        snprintf(text.s, sizeof text.s, "the block device %u:%u", major(device), minor(device));
    else if (sysfs_text(directory, "dm/name", mapped, sizeof mapped))
        snprintf(text.s, sizeof text.s, "/dev/mapper/%s", mapped);
    else
        snprintf(text.s, sizeof text.s, "/dev%.200s", strrchr(directory, '/'));
    return text;
}

bool lies_on(const struct stat *upper, const struct stat *object)
{
    struct stat layer = *upper;
    char path[PATH_MAX];
    bool all = false;

    while (!same_object(&layer, object)) {
        if (!S_ISBLK(layer.st_mode) || !stack_below(layer.st_rdev, &layer, path, &all))
            return false;
    }
    return true;
}

/* Breadth first, so that a cycle does no harm. */
void stack_find(const struct stat *object, struct stack *stack)
{
    stack->count = 0;
    stack->incomplete = false;
    if (S_ISBLK(object->st_mode)) {
        add(stack, object->st_rdev, RELATION_SELF);
        add_beside(stack, object->st_rdev);
        add_twins(stack, object->st_rdev);
    } else if (S_ISREG(object->st_mode)) {
        add_loops(stack, &(struct place){.object = *object, .range.end = UINT64_MAX}, 0, RELATION_ABOVE);
    }
    for (size_t i = 0; i < stack->count; i++)
        add_above(stack, stack->layers[i]);
}
