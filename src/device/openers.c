#include "device/openers.h"

#include "base/sysfs.h"
#include "device/stack.h"

#include <dirent.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    NAMED_MAX = 3
};

/* A receiver outlives a link that died in silence, and is then in the way of the one that resumes. */
static bool is_receiver(const char *directory, const char *name)
{
    char arguments[PATH_MAX] = "";

    sysfs_bytes(directory, "cmdline", arguments, sizeof arguments - 2);
    return strcmp(name, "nsclone") == 0 && strcmp(strchr(arguments, '\0') + 1, "receive") == 0;
}

struct text describe_process(pid_t process)
{
    char directory[32];
    char name[32];
    struct text text;

    snprintf(directory, sizeof directory, "/proc/%d", process);
    sysfs_text(directory, "comm", name, sizeof name);
    snprintf(text.s, sizeof text.s, "process %d (%s)", process,
             is_receiver(directory, name)
                 ? "an earlier nsclone receiver; if its link has died, it gives up after its --timeout"
                 : name);
    return text;
}

/* It asks no server, which may be down. The link's own mode is that of the descriptor. */
static bool leads_to(int directory, const char *name, const struct stat *object, enum open_mode mode)
{
    struct statx file;
    struct stat link;

    if (statx(directory, name, AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &file) != 0)
        return false;

    const struct stat status = {
        .st_mode = file.stx_mode,
        .st_dev = makedev(file.stx_dev_major, file.stx_dev_minor),
        .st_ino = file.stx_ino,
        .st_rdev = makedev(file.stx_rdev_major, file.stx_rdev_minor),
    };

    if (!same_object(&status, object))
        return false;
    return mode == OPEN_AT_ALL ||
           (fstatat(directory, name, &link, AT_SYMLINK_NOFOLLOW) == 0 && (link.st_mode & S_IWUSR) != 0);
}

static bool has_open(pid_t process, const struct stat *object, enum open_mode mode)
{
    char path[32];
    bool found = false;

    snprintf(path, sizeof path, "/proc/%d/fd", process);

    DIR *listing = opendir(path);

    if (listing == NULL)
        return false;
    for (const struct dirent *entry; !found && (entry = readdir(listing)) != NULL;)
        found = entry->d_name[0] != '.' && leads_to(dirfd(listing), entry->d_name, object, mode);
    closedir(listing);
    return found;
}

/* A shared mapping outlives its descriptor. A line of `maps` starts "START-END rw-s". */
static bool has_mapped(pid_t process, const struct stat *object, enum open_mode mode)
{
    char path[80];
    char *line = NULL;
    size_t capacity = 0;
    bool found = false;

    snprintf(path, sizeof path, "/proc/%d/maps", process);

    FILE *maps = fopen(path, "re");

    if (maps == NULL)
        return false;
    while (!found && getline(&line, &capacity, maps) > 0) {
        char *rest = line;
        const uint64_t start = strtoull(rest, &rest, 16);
        const uint64_t end = strtoull(rest + 1, &rest, 16);

        if (fnmatch(" ???s *", rest, 0) != 0)
            continue;
        snprintf(path, sizeof path, "/proc/%d/map_files/%" PRIx64 "-%" PRIx64, process, start, end);
        found = leads_to(AT_FDCWD, path, object, mode);
    }
    free(line);
    fclose(maps);
    return found;
}

struct text openers_of(const struct stat *object, enum open_mode mode)
{
    DIR *listing = opendir("/proc");
    struct text text = {""};
    size_t count = 0;

    if (listing == NULL)
        return text;
    for (const struct dirent *entry; count < NAMED_MAX && (entry = readdir(listing)) != NULL;) {
        const pid_t process = (pid_t)strtol(entry->d_name, NULL, 10);
        const size_t used = strlen(text.s);

        if (process > 0 && process != getpid() &&
            (has_open(process, object, mode) || has_mapped(process, object, mode)))
            snprintf(text.s + used, sizeof text.s - used, "%s%.120s", count++ > 0 ? ", " : "",
                     describe_process(process).s);
    }
    closedir(listing);
    return text;
}
