#include "base/newfile.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static bool is_under(const char *path, const char *directory)
{
    const size_t length = strlen(directory);

    return strncmp(path, directory, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

/* Resolves the links in the directory of `path`, which it overwrites. */
static bool resolve_directory(struct newfile *file, char *path, struct error *error)
{
    const char *slash = strrchr(path, '/');
    char base[PATH_MAX];

    snprintf(base, sizeof base, "%s", slash != NULL ? slash + 1 : path);
    if (realpath(dirname(path), file->directory) == NULL)
        return fail(error, NSCLONE_REFUSED, "cannot create %s: its directory: %m", file->name);
    if (snprintf(file->path, sizeof file->path, "%s/%s", file->directory, base) >= (int)sizeof file->path)
        return fail(error, NSCLONE_REFUSED, "cannot create %s: the name is too long", file->name);
    return true;
}

/* A link to an existing file is followed, so that the file is replaced and the link stays. */
static bool resolve(struct newfile *file, struct error *error)
{
    const char *name = file->name;
    char copy[PATH_MAX];
    struct stat link;

    if (realpath(name, copy) == NULL) {
        if (errno != ENOENT || name[0] == '\0' || strlen(name) >= sizeof copy)
            return fail(error, NSCLONE_REFUSED, "cannot create '%s': %m", name);
        if (lstat(name, &link) == 0)
            return fail(error, NSCLONE_REFUSED, "%s is a link to something that does not exist", name);
        if (name[strlen(name) - 1] == '/')
            return fail(error, NSCLONE_REFUSED, "%s names a directory; give a file name", name);
        snprintf(copy, sizeof copy, "%s", name);
    }
    return resolve_directory(file, copy, error);
}

bool lies_in_dev(const char *path)
{
    char real[PATH_MAX];

    return realpath(path, real) != NULL && is_under(real, "/dev") && !is_under(real, "/dev/shm");
}

bool newfile_plan(struct newfile *file, const char *name, struct error *error)
{
    file->name = name;
    if (!resolve(file, error))
        return false;
    if (lies_in_dev(file->directory))
        return fail(error, NSCLONE_REFUSED,
                    "%s: no such device, and no file is ever created under /dev; check the name", name);
    if (faccessat(AT_FDCWD, file->directory, R_OK | W_OK | X_OK, AT_EACCESS) != 0)
        return fail(error, NSCLONE_REFUSED, "cannot create %s in %s: %m", name, file->directory);
    return true;
}

bool newfile_plan_in_place(struct newfile *file, const char *name, struct error *error)
{
    char copy[PATH_MAX];

    file->name = name;
    snprintf(copy, sizeof copy, "%s", name);
    return resolve_directory(file, copy, error);
}

bool newfile_create(struct newfile *file, struct error *error)
{
    char pattern[PATH_MAX];

    assert(file->path[0] == '/');
    errno = ENAMETOOLONG;
    file->fd = -1;
    if (snprintf(pattern, sizeof pattern, "%s/.%.200s" TEMPORARY_INFIX "XXXXXX", file->directory,
                 strrchr(file->path, '/') + 1) < (int)sizeof pattern)
        file->fd = mkostemp(pattern, O_CLOEXEC);
    if (file->fd < 0)
        return fail(error, errno == ENOSPC || errno == EDQUOT ? NSCLONE_FAILED : NSCLONE_REFUSED,
                    "cannot create %s: %m", file->name);
    memcpy(file->temporary, pattern, sizeof pattern);
    return true;
}

bool newfile_write(const struct newfile *file, const void *bytes, size_t count, struct error *error)
{
    for (size_t done = 0; done < count;) {
        const ssize_t put = write(file->fd, (const uint8_t *)bytes + done, count - done);

        if (put < 0 && errno != EINTR)
            return fail(error, NSCLONE_FAILED, "cannot write %s: %m", file->name);
        done += put > 0 ? (size_t)put : 0;
    }
    return true;
}

static int rename_file(const char *from, const char *to, bool replace)
{
    struct stat existing;

    if (replace)
        return rename(from, to);
    if (renameat2(AT_FDCWD, from, AT_FDCWD, to, RENAME_NOREPLACE) == 0)
        return 0;
    if (errno != EINVAL && errno != ENOSYS)
        return -1;

    /* NFS lacks the flag but has hard links; some FUSE file systems have neither. */
    if (link(from, to) == 0)
        return unlink(from);
    if (lstat(to, &existing) != 0)
        return rename(from, to);
    errno = EEXIST;
    return -1;
}

bool sync_directory(int fd)
{
    if (fsync(fd) == 0)
        return true;
    /* EINVAL means that this file system cannot sync a directory. The best left is to sync all of it. */
    return errno == EINVAL && syncfs(fd) == 0;
}

bool newfile_seal(struct newfile *file, struct error *error)
{
    const int fd = file->fd;

    if (fd < 0)
        return true;
    if (fsync(fd) != 0)
        return fail(error, NSCLONE_FAILED, "%s: sync failed: %m", file->name);
    file->fd = -1;
    if (close(fd) != 0)
        return fail(error, NSCLONE_FAILED, "%s: closing it failed: %m", file->name);
    return true;
}

bool newfile_publish(struct newfile *file, bool replace, struct error *error)
{
    if (!newfile_seal(file, error))
        return false;
    if (rename_file(file->temporary, file->path, replace) != 0)
        return fail(error, NSCLONE_FAILED, "cannot give %s its name: %m", file->name);
    file->published = true;

    CLEANUP(closep) const int directory = open(file->directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (directory < 0 || !sync_directory(directory))
        return fail(error, NSCLONE_FAILED, "%s may not survive a crash: syncing its directory: %m",
                    file->name);
    return true;
}

bool newfile_replace_unsynced(struct newfile *file, struct error *error)
{
    file->published = close(take_fd(&file->fd)) == 0 && rename_file(file->temporary, file->path, true) == 0;
    if (!file->published)
        return fail(error, NSCLONE_FAILED, "cannot write %s: %m", file->name);
    return true;
}

void newfile_close(struct newfile *file)
{
    if (file->temporary[0] == '\0')
        return;

    /* Close before unlinking, since a remote file system may store the file when it is closed. */
    closep(&file->fd);
    if (!file->published)
        unlink(file->temporary);
    file->temporary[0] = '\0';
}

bool set_direct(int fd, bool direct)
{
    const int flags = fcntl(fd, F_GETFL);

    return flags >= 0 && fcntl(fd, F_SETFL, direct ? flags | O_DIRECT : flags & ~O_DIRECT) == 0;
}
