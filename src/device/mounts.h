/* The kernel's tables of mounts. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>

struct mount {
    dev_t file_system; /* its own number, which for btrfs is no device's */
    uint64_t id;
    pid_t process;         /* through which it was found in another namespace; 0 in ours */
    bool read_only;        /* the file system itself, and not only this mount of it */
    bool unrecovered;      /* its journal was not replayed */
    bool is_private;       /* an unmount in another namespace does not reach it */
    dev_t side_devices[2]; /* the log and the realtime device of an XFS, or 0 */
    char type[32];
    char place[PATH_MAX]; /* as that process sees it */
    char upper[PATH_MAX]; /* of an overlay: where its new files go */
};

/* Calls `visit` for each mount of a file system that uses the device, or with 0 of any, until that returns
 * true, which is then the result. */
bool mounts_visit(dev_t device, bool (*visit)(void *context, const struct mount *mount), void *context);

/* The same for the mounts of other namespaces. */
bool mounts_visit_elsewhere(dev_t device, bool (*visit)(void *context, const struct mount *mount),
                            void *context);

/* The mount with this id, among those that a process sees; 0 is this one. */
bool mount_with_id(pid_t process, uint64_t id, struct mount *mount);

/* Turns a path as a process sees it into one for us, of PATH_MAX bytes. */
void path_through(pid_t process, const char *path, char *ours);

/* -1 if something else has been mounted over it, or it cannot be opened. */
int mount_open(const struct mount *mount);

/* Undoes the escapes of the kernel's tables, into PATH_MAX bytes. */
void unescape_path(const char *from, char *to);
