#include "device/protect.h"

#include "base/process.h"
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

static bool protect_file(const struct device *device, struct protection *protection)
{
    const struct text name = text_quoted(device->name);
    char *command = protection->undo_command;
    struct stat status;

    if (fstat(device->fd, &status) != 0)
        return false;
    protection->mode = status.st_mode & ALLPERMS;
    if ((protection->mode & WRITE_PERMISSIONS) != 0) {
        if (fchmod(device->fd, protection->mode & ~(mode_t)WRITE_PERMISSIONS) != 0)
            return false;
        protection->set_read_only = true;
    }
    protection->set_immutable = set_immutable(device->fd, true);

    if (protection->set_immutable)
        command += snprintf(command, MESSAGE_MAX / 2, "chattr -i %s%s", name.s,
                            protection->set_read_only ? " && " : "");
    if (protection->set_read_only)
        snprintf(command, MESSAGE_MAX / 2, "chmod %o %s", protection->mode, name.s);
    return !(protection->set_read_only || protection->set_immutable) || fsync(device->fd) == 0;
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
        if (stack.layers[i].relation == RELATION_TWIN &&
            !protect_other_node(stack.layers[i].device, protection))
            return false;
    }
    return true;
}

bool protect(const struct device *device, struct protection *protection, struct error *error)
{
    *protection = (struct protection){0};
    if (S_ISREG(device->status.st_mode) ? protect_file(device, protection)
                                        : protect_nodes(device, protection))
        return true;
    error_set(error, NSCLONE_FAILED, "the copy is complete, but %s cannot be made read-only: %m",
              device->name);
    protect_undo(device, protection);
    return false;
}

void protect_undo(const struct device *device, const struct protection *protection)
{
    if (protection->set_immutable)
        set_immutable(device->fd, false);
    if (protection->set_read_only && S_ISREG(device->status.st_mode))
        fchmod(device->fd, protection->mode);
    else if (protection->set_read_only)
        set_read_only(device->fd, 0);

    for (size_t i = 0; i < protection->node_count; i++) {
        const int fd = open_block_node(protection->nodes[i], O_RDONLY);

        if (fd >= 0) {
            set_read_only(fd, 0);
            close(fd);
        }
    }
}
