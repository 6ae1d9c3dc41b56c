#include "device/btrfs.h"

#include "base/sysfs.h"
#include "base/text.h"
#include "base/units.h"

#include <glob.h>
#include <limits.h>
#include <linux/btrfs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

bool btrfs_directory_of(dev_t member, char *directory)
{
    bool found = false;
    glob_t members;

    if (glob("/sys/fs/btrfs/*/devices/*", GLOB_NOSORT, NULL, &members) != 0)
        return false;
    for (size_t i = 0; !found && i < members.gl_pathc; i++) {
        const char *path = members.gl_pathv[i];

        found = sysfs_device(path, "dev") == member;
        if (found)
            snprintf(directory, PATH_MAX, "%.*s", (int)(strstr(path, "/devices/") - path), path);
    }
    globfree(&members);
    return found;
}

bool btrfs_is_open_as(const char *directory, int fd)
{
    struct btrfs_ioctl_fs_info_args info = {0};

    if (ioctl(fd, BTRFS_IOC_FS_INFO, &info) != 0)
        return false;

    const struct text hex = text_hex(info.fsid, sizeof info.fsid);
    char uuid[64];

    snprintf(uuid, sizeof uuid, "%.8s-%.4s-%.4s-%.4s-%.12s", hex.s, hex.s + 8, hex.s + 12, hex.s + 16,
             hex.s + 20);
    return strcmp(strrchr(directory, '/') + 1, uuid) == 0;
}

static uint32_t copies_in_profile(const char *profile)
{
    if (strcmp(profile, "raid1c4") == 0)
        return 4;
    if (strcmp(profile, "raid1c3") == 0)
        return 3;
    return strcmp(profile, "raid1") == 0 || strcmp(profile, "raid10") == 0 ? 2 : 1;
}

uint32_t btrfs_copies(const char *directory)
{
    char pattern[PATH_MAX + 64];
    uint64_t copies = 0;
    glob_t profiles;

    snprintf(pattern, sizeof pattern, "%s/allocation/*/*", directory);
    if (glob(pattern, GLOB_NOSORT, NULL, &profiles) != 0)
        return 1;
    for (size_t i = 0; i < profiles.gl_pathc; i++) {
        if (sysfs_number(profiles.gl_pathv[i], "total_bytes") != 0)
            copies = tighter(copies, copies_in_profile(strrchr(profiles.gl_pathv[i], '/') + 1));
    }
    globfree(&profiles);
    return (uint32_t)max_u64(copies, 1);
}
