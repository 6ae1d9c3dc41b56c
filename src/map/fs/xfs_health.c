#include "map/fs/xfs_health.h"

#include <sys/ioctl.h>

/* As in ioctl_xfs_ag_geometry(2). The kernel's headers for programs do not have it. */
struct group_geometry {
    uint32_t number;
    uint32_t counts[4];
    uint32_t sick_parts;
    uint32_t unused[26];
};

#define GET_GROUP_GEOMETRY _IOWR('X', 61, struct group_geometry)

bool xfs_check_health(const struct fs_query *query)
{
    CLEANUP(closep) const int fd = mount_open(query->mount);

    if (fd < 0)
        return doubt(query->error, "it is mounted, but cannot be opened");
    for (uint32_t number = 0;; number++) {
        struct group_geometry group = {.number = number};

        if (!task_tick(query->volume->task, query->error))
            return false;

        /* EINVAL follows the last group. */
        if (ioctl(fd, GET_GROUP_GEOMETRY, &group) != 0)
            return errno == EINVAL || doubt(query->error, "the kernel does not tell its health (%m)");
        if (group.sick_parts != 0)
            return doubt(query->error, "its allocation group %u is damaged; run xfs_repair", number);
    }
}
