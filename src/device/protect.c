#include "device/protect.h"

#include "base/process.h"
#include "base/sysfs.h"
#include "device/signature.h"
#include "device/stack.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define WRITE_PERMISSIONS (S_IWUSR | S_IWGRP | S_IWOTH)

const char *protect_obstacle(const struct device *device)
{
    if (S_ISREG(device->status.st_mode))
        return geteuid() == 0 || geteuid() == device->status.st_uid ? NULL : "it belongs to another user";
    if (!S_ISBLK(device->status.st_mode))
        return "it has no block node";
    return has_admin_capability() ? NULL : "that takes root (CAP_SYS_ADMIN)";
}

static bool is_read_only(int fd)
{
    int read_only = 0;

    return ioctl(fd, BLKROGET, &read_only) == 0 && read_only != 0;
}

static bool set_read_only(int fd, int read_only)
{
    return ioctl(fd, BLKROSET, &read_only) == 0;
}

/* Returns whether it has changed. */
static bool set_immutable(int fd, bool immutable)
{
    int flags = 0;

    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) != 0 || ((flags & FS_IMMUTABLE_FL) != 0) == immutable)
        return false;
    flags ^= FS_IMMUTABLE_FL;
    return ioctl(fd, FS_IOC_SETFLAGS, &flags) == 0;
}

static bool protect_file(const char *path, struct protection *protection)
{
    const struct text name = text_quoted(path);
    const int fd = protection->fd;
    char *command = protection->undo_command;
    struct stat status;

    protection->is_file = true;
    if (fstat(fd, &status) != 0)
        return false;
    protection->mode = status.st_mode & ALLPERMS;
    if ((protection->mode & WRITE_PERMISSIONS) != 0) {
        if (fchmod(fd, protection->mode & ~(mode_t)WRITE_PERMISSIONS) != 0)
            return false;
        protection->set_read_only = true;
    }
    protection->set_immutable = set_immutable(fd, true);
    if (faccessat(AT_FDCWD, path, W_OK, AT_EACCESS) == 0)
        snprintf(
            protection->gap.s, sizeof protection->gap.s,
            "its file system cannot make %.300s immutable, so it can still be written in spite of its mode",
            path);

    if (protection->set_immutable)
        command += snprintf(command, MESSAGE_MAX / 2, "chattr -i %s%s", name.s,
                            protection->set_read_only ? " && " : "");
    if (protection->set_read_only)
        snprintf(command, MESSAGE_MAX / 2, "chmod %o %s", protection->mode, name.s);
    return !(protection->set_read_only || protection->set_immutable) || fsync(fd) == 0;
}

static void add_to_command(struct protection *protection, dev_t node)
{
    char *command = protection->undo_command;
    const size_t used = strlen(command);

    snprintf(command + used, sizeof protection->undo_command - used, "%s %s",
             used == 0 ? "blockdev --setrw" : "", text_quoted(block_name(node).s).s);
}

static bool protect_other_node(dev_t node, struct protection *protection)
{
    const int fd = open_block_node(node, O_RDONLY);
    bool ok = fd >= 0;

    if (ok && !is_read_only(fd)) {
        ok = protection->node_count < PROTECTED_NODES_MAX && set_read_only(fd, 1);
        if (ok) {
            protection->nodes[protection->node_count++] = node;
            add_to_command(protection, node);
        }
    }
    if (fd >= 0)
        close(fd);
    return ok;
}

/* Device-mapper writes to a device even if it is read-only, and LVM activates what it finds. */
static void look_for_volumes(dev_t node, uint32_t block_size, struct text *gap)
{
    const int fd = open_block_node(node, O_RDONLY);

    if (fd < 0)
        return;
    if (strstr(signature_at(fd, 0, block_size).s, "LVM2_member") != NULL)
        snprintf(gap->s, sizeof gap->s,
                 "LVM can write to the volumes on %.200s although it is read-only; do not activate them here "
                 "again, and detach or wipe the disk",
                 block_name(node).s);
    close(fd);
}

/* Partitions follow their disk. */
static bool protect_nodes(const struct device *device, struct protection *protection)
{
    struct stack stack;

    if (!is_read_only(device->fd)) {
        if (!set_read_only(device->fd, 1))
            return false;
        protection->set_read_only = true;
        add_to_command(protection, device->status.st_rdev);
    }
    stack_find(&device->status, &stack);
    for (size_t i = 0; i < stack.count; i++) {
        if (stack.layers[i].relation == RELATION_SELF)
            look_for_volumes(stack.layers[i].device, device->disk.block_size, &protection->gap);
        if (stack.layers[i].relation == RELATION_TWIN &&
            !protect_other_node(stack.layers[i].device, protection))
            return false;
    }
    return true;
}

/* A loop device of `mount -o loop` ends with its last user, which leaves only its file. */
static bool is_passing_loop(const struct device *device, char *file)
{
    struct stat below;
    bool all = false;

    return sysfs_number(device->sysfs, "loop/autoclear") != 0 &&
           stack_below(device->status.st_rdev, &below, file, &all) && S_ISREG(below.st_mode) && all &&
           file[0] != '\0';
}

static bool protect_source(const struct device *device, struct protection *protection)
{
    char file[PATH_MAX];

    if (S_ISBLK(device->status.st_mode) && is_passing_loop(device, file)) {
        protection->fd = open(file, O_RDONLY | O_CLOEXEC);
        return protection->fd >= 0 && protect_file(file, protection);
    }
    protection->fd = fcntl(device->fd, F_DUPFD_CLOEXEC, 0);
    if (protection->fd < 0)
        return false;
    return S_ISREG(device->status.st_mode) ? protect_file(device->name, protection)
                                           : protect_nodes(device, protection);
}

bool protect(const struct device *device, struct protection *protection, struct error *error)
{
    *protection = (struct protection){0};
    if (protect_source(device, protection))
        return true;
    error_set(error, NSCLONE_FAILED, "the copy is complete, but %s cannot be made read-only: %m",
              device->name);
    protect_undo(protection);
    return false;
}

void protect_keep(const struct protection *protection)
{
    if (protection->fd >= 0)
        close(protection->fd);
}

void protect_undo(const struct protection *protection)
{
    if (protection->set_immutable)
        set_immutable(protection->fd, false);
    if (protection->set_read_only && protection->is_file)
        fchmod(protection->fd, protection->mode);
    else if (protection->set_read_only)
        set_read_only(protection->fd, 0);
    protect_keep(protection);

    for (size_t i = 0; i < protection->node_count; i++) {
        const int fd = open_block_node(protection->nodes[i], O_RDONLY);

        if (fd >= 0) {
            set_read_only(fd, 0);
            close(fd);
        }
    }
}
