#include "store/store.h"

#include "base/disk.h"
#include "base/newfile.h"
#include "store/remote.h"

#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/statvfs.h>

#define PIECE_BYTES (2 * MIB)
#define TEXT_BYTES_MAX (16 * MIB)

DEFINE_CLEANUP(closedir, DIR)

struct stored_file stored_file_of(const struct stat *status)
{
    return (struct stored_file){
        .exists = true,
        .is_folder = S_ISDIR(status->st_mode),
        .bytes = (uint64_t)status->st_size,
        .modified_ns = (uint64_t)status->st_mtim.tv_sec * 1000000000 + (uint64_t)status->st_mtim.tv_nsec,
    };
}

static bool list_entry(DIR *directory, const char *folder, const char *name, struct listing *listing,
                       struct error *error)
{
    struct stat status;

    if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return true;
    if (fstatat(dirfd(directory), name, &status, 0) != 0) {
        if (errno == ENOENT || errno == ELOOP || name[0] == '.')
            return true;
        return fail(error, NSCLONE_FAILED, "cannot look at %s in %s: %m", name, folder);
    }
    if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode))
        return true;
    return listing_add(listing, name, stored_file_of(&status), error);
}

static bool list_locally(const char *folder, struct listing *listing, struct error *error)
{
    CLEANUP(closedirp) DIR *directory = opendir(folder);

    if (directory == NULL && errno == ENOENT)
        return true;
    if (directory == NULL)
        return fail(error, NSCLONE_REFUSED, "cannot open the folder %s: %m", folder);
    listing->exists = true;
    for (;;) {
        errno = 0;

        const struct dirent *entry = readdir(directory);

        if (entry == NULL && errno != 0)
            return fail(error, NSCLONE_FAILED, "cannot read the folder %s: %m", folder);
        if (entry == NULL)
            return true;
        if (!list_entry(directory, folder, entry->d_name, listing, error))
            return false;
    }
}

bool store_list(struct task *task, const char *folder, struct listing *listing, struct error *error)
{
    if (name_is_remote(folder))
        return remote_list(task, folder, listing, error);
    return list_locally(folder, listing, error);
}

int store_open_locally(const char *name)
{
    const int flags = O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
    int fd = open(name, flags);
    char ready[PATH_MAX];

    if (fd >= 0 || errno != ENOENT || !name_when_ready(name, ready))
        return fd;
    fd = open(ready, flags);
    if (fd < 0)
        errno = ENOENT;
    return fd;
}

bool store_find(struct task *task, const char *name, struct stored_file *file, struct error *error)
{
    char ready[PATH_MAX];
    struct stat status;

    if (name_is_remote(name))
        return remote_find(task, name, file, NULL, error);
    *file = (struct stored_file){0};
    if (stat(name, &status) == 0 || (name_when_ready(name, ready) && stat(ready, &status) == 0))
        *file = stored_file_of(&status);
    return true;
}

/* rclone lists a file as if it were a folder with only that file in it. The folder above tells the two apart,
 * but is not asked otherwise, since it may be large or closed to this user. */
bool store_is_folder(struct task *task, const char *name, bool *is_folder, struct error *error)
{
    CLEANUP(listing_close) struct listing listing = {0};
    struct stored_file file;

    if (name_is_remote(name)) {
        if (!remote_list(task, name, &listing, error))
            return false;
        *is_folder = listing.count > 0;
        if (listing.count != 1 || strcmp(listing.files[0].name, name_last_part(name)) != 0)
            return true;
    }
    if (!store_find(task, name, &file, error))
        return false;
    *is_folder = file.is_folder && strcmp(name, "-") != 0;
    return true;
}

struct scan {
    struct task *task;
    void (*visit)(void *context, const uint8_t *bytes, size_t count);
    void *context;
    uint8_t *piece;
};

/* Leaves nothing in the page cache. */
static bool scan_locally(const struct scan *scan, const char *name, struct range range, struct error *error)
{
    CLEANUP(closep) const int fd = store_open_locally(name);

    if (fd < 0)
        return fail(error, NSCLONE_FAILED, "cannot open %s: %m", name);
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    for (uint64_t at = range.start; task_tick(scan->task, error);) {
        const ssize_t got = pread(fd, scan->piece, min_u64(PIECE_BYTES, range.end - at), (off_t)at);

        if (got == 0)
            return true;
        if (got < 0)
            return fail(error, NSCLONE_FAILED, "cannot read %s: %m", name);
        scan->visit(scan->context, scan->piece, (size_t)got);
        posix_fadvise(fd, (off_t)at, got, POSIX_FADV_DONTNEED);
        task_advance(scan->task, (uint64_t)got);
        at += (uint64_t)got;
    }
    return false;
}

static bool scan_remotely(const struct scan *scan, const char *name, struct range range, struct error *error)
{
    CLEANUP(rclone_close) struct rclone run = {0};
    size_t got = 0;

    if (!remote_start_reading(&run, scan->task, name, name, range, error))
        return false;
    while (task_tick(scan->task, error) && rclone_read(&run, scan->piece, PIECE_BYTES, &got, error)) {
        if (got == 0)
            return rclone_finish(&run, 0, error);
        scan->visit(scan->context, scan->piece, got);
        task_advance(scan->task, got);
    }
    return false;
}

bool store_scan(struct task *task, const char *name, struct range range,
                void (*visit)(void *context, const uint8_t *bytes, size_t count), void *context,
                struct error *error)
{
    CLEANUP(freep) uint8_t *piece = allocate(1, PIECE_BYTES, error);
    const struct scan scan = {task, visit, context, piece};

    if (piece == NULL)
        return false;
    if (name_is_remote(name))
        return scan_remotely(&scan, name, range, error);
    return scan_locally(&scan, name, range, error);
}

static void append_bytes(void *stream, const uint8_t *bytes, size_t count)
{
    fwrite(bytes, 1, count, stream);
}

char *store_load_text(struct task *task, const char *name, struct error *error)
{
    CLEANUP(freep) char *text = NULL;
    size_t bytes = 0;
    FILE *stream = open_memstream(&text, &bytes);

    if (stream == NULL) {
        error_set(error, NSCLONE_FAILED, "out of memory");
        return NULL;
    }

    const bool is_read =
        store_scan(task, name, (struct range){0, TEXT_BYTES_MAX}, append_bytes, stream, error);
    const bool is_kept = ferror(stream) == 0;

    if (fclose(stream) != 0 || !is_kept) {
        error_set(error, NSCLONE_FAILED, "out of memory");
        return NULL;
    }
    return is_read ? TAKE(text) : NULL;
}

static bool save_locally(const char *name, const char *text, bool synced, struct error *error)
{
    CLEANUP(newfile_close) struct newfile file = {0};

    if (!newfile_plan_in_place(&file, name, error) || !newfile_create(&file, error))
        return false;
    fchmod(file.fd, 0644);
    if (!newfile_write(&file, text, strlen(text), error))
        return false;
    return synced ? newfile_publish(&file, true, error) : newfile_replace_unsynced(&file, error);
}

bool store_save_text(struct task *task, const char *name, const char *text, bool synced, struct error *error)
{
    CLEANUP(rclone_close) struct rclone run = {0};

    if (!name_is_remote(name))
        return save_locally(name, text, synced, error);
    if (!remote_start_writing(&run, task, name, name, 0, error) ||
        !rclone_write(&run, (const uint8_t *)text, strlen(text), error))
        return false;
    return rclone_finish(&run, 0, error);
}

static int open_folder_of(const char *name)
{
    char folder[PATH_MAX];

    name_folder(name, folder);
    return open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

bool store_move(struct task *task, const char *from, const char *to, uint64_t bytes, struct error *error)
{
    if (name_is_remote(from))
        return remote_move(task, from, to, bytes, error);

    CLEANUP(closep) const int fd = open_folder_of(from);

    if (fd < 0 || rename(from, to) != 0 || !sync_directory(fd))
        return fail(error, NSCLONE_FAILED, "cannot give %s its name: %m", to);
    return true;
}

bool store_remove(struct task *task, const char *name, bool *is_gone, struct error *error)
{
    if (name_is_remote(name)) {
        *is_gone = remote_remove(task, name, error);
        return *is_gone;
    }

    CLEANUP(closep) const int fd = open_folder_of(name);

    *is_gone = fd >= 0 && unlinkat(fd, name_last_part(name), 0) == 0;
    if (!*is_gone || !sync_directory(fd))
        return fail(error, NSCLONE_FAILED, "cannot remove %s: %m", name);
    return true;
}

uint64_t store_free_bytes(const char *folder)
{
    struct statvfs space;

    /* Some FUSE file systems give no figures at all. */
    if (name_is_remote(folder) || statvfs(folder, &space) != 0 || space.f_blocks == 0)
        return BYTES_UNKNOWN;
    return (uint64_t)(geteuid() == 0 ? space.f_bfree : space.f_bavail) * space.f_frsize;
}
