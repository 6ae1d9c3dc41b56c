#include "base/sysfs.h"

#include "base/text.h"

#include <ctype.h>
#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

static ssize_t read_attribute(const char *directory, const char *name, void *content, size_t capacity)
{
    char path[2 * PATH_MAX];

    snprintf(path, sizeof path, "%s/%s", directory, name);

    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -1;

    const ssize_t length = read(fd, content, capacity);
    close(fd);
    return length;
}

bool sysfs_text(const char *directory, const char *name, char *text, size_t capacity)
{
    char content[PATH_MAX];
    const ssize_t length = read_attribute(directory, name, content, sizeof content);

    text[0] = '\0';
    if (length < 0)
        return false;
    text_copy_trimmed(text, capacity, content, (size_t)length);
    return true;
}

size_t sysfs_bytes(const char *directory, const char *name, void *bytes, size_t capacity)
{
    const ssize_t length = read_attribute(directory, name, bytes, capacity);

    return length > 0 ? (size_t)length : 0;
}

uint64_t sysfs_number(const char *directory, const char *name)
{
    char text[32];

    if (!sysfs_text(directory, name, text, sizeof text) || !isdigit((unsigned char)text[0]))
        return 0;
    return strtoull(text, NULL, 10);
}

dev_t sysfs_device(const char *directory, const char *name)
{
    char text[32];
    char *rest = NULL;

    if (!sysfs_text(directory, name, text, sizeof text))
        return 0;

    const uint32_t major_number = (uint32_t)strtoul(text, &rest, 10);
    return *rest == ':' ? makedev(major_number, (uint32_t)strtoul(rest + 1, NULL, 10)) : 0;
}

bool sysfs_directory(const char *type, dev_t device, char *directory)
{
    char link[64];

    snprintf(link, sizeof link, "/sys/dev/%s/%u:%u", type, major(device), minor(device));
    return realpath(link, directory) != NULL;
}

size_t sysfs_count(const char *directory, const char *pattern, const char *prefix)
{
    char path[PATH_MAX + 64];
    char text[64];
    size_t count = 0;
    glob_t matches;

    snprintf(path, sizeof path, "%s/%s", directory, pattern);
    if (glob(path, GLOB_BRACE | GLOB_NOSORT, NULL, &matches) != 0)
        return 0;
    for (size_t i = 0; i < matches.gl_pathc; i++)
        count += sysfs_text("", matches.gl_pathv[i], text, sizeof text) &&
                 strncmp(text, prefix, strlen(prefix)) == 0;
    globfree(&matches);
    return count;
}

bool sysfs_has(const char *directory, const char *pattern)
{
    char path[2 * PATH_MAX];
    glob_t matches;

    snprintf(path, sizeof path, "%s/%s", directory, pattern);
    if (glob(path, GLOB_BRACE | GLOB_NOSORT, NULL, &matches) != 0)
        return false;
    globfree(&matches);
    return true;
}
