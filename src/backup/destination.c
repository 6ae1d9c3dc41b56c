#include "backup/destination.h"

#include "backup/scrub.h"
#include "base/newfile.h"
#include "device/users.h"
#include "target/missing_mount.h"

#include <fcntl.h>
#include <string.h>

/* `real` is `path` with its links resolved. */
static bool check_mounted(const char *path, const char *real, struct error *error)
{
    char point[PATH_MAX];

    if (find_missing_mount(real, point))
        return fail(error, NSCLONE_REFUSED,
                    "/etc/fstab has %s, but nothing is mounted there, so %s would lie on the disk below; "
                    "mount it first",
                    point, path);
    return true;
}

bool destination_exists(const struct folder *folder, bool *exists, struct error *error)
{
    char canonical[PATH_MAX];
    struct stored_file file;

    if (!folder->is_remote) {
        *exists = access(folder->path, F_OK) == 0 || errno != ENOENT;
        return true;
    }
    if (!store_is_folder(folder->task, folder->path, exists, error))
        return false;
    name_canonical(folder->path, canonical);
    if (*exists || name_last_part(canonical)[0] == '\0')
        return true;

    /* A bucket's user need not be allowed to list the buckets. */
    *exists = store_find(folder->task, canonical, &file, error) && file.exists;
    if (*exists && !file.is_folder)
        return fail(error, NSCLONE_REFUSED, "%s is a file, not a folder", folder->path);
    return task_tick(folder->task, error);
}

bool destination_lock(struct folder *folder, struct folder_lock *lock, struct error *error)
{
    char real[PATH_MAX];

    if (!folder->is_remote && realpath(folder->path, real) != NULL &&
        !check_mounted(folder->path, real, error))
        return false;
    return lock_take(lock, folder, error);
}

static bool make_directory(const struct newfile *place)
{
    CLEANUP(closep) const int above = open(place->directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (above < 0 || (mkdir(place->path, 0700) != 0 && errno != EEXIST))
        return false;
    return sync_directory(above);
}

static bool create_locally(const struct folder *folder, const struct device *source, struct error *error)
{
    const char *path = folder->path;
    char trimmed[PATH_MAX];
    struct newfile place = {0};

    snprintf(trimmed, sizeof trimmed, "%s", path);
    for (size_t length = strlen(trimmed); length > 1 && trimmed[length - 1] == '/'; length--)
        trimmed[length - 1] = '\0';
    if (!newfile_plan(&place, trimmed, error) || !check_mounted(path, place.path, error))
        return false;
    if (!check_not_stored_on(&source->status, AT_FDCWD, place.directory, error,
                             "%s would be stored on %s itself, and be lost with it; back up elsewhere", path,
                             source->name))
        return false;
    if (!folder->settings.is_dry_run && !make_directory(&place))
        return fail(error, NSCLONE_REFUSED, "cannot create the folder %s: %m", path);
    return true;
}

/* rclone makes a remote folder for the first file in it, which is the lock. */
bool destination_create(const struct folder *folder, const struct device *source, struct error *error)
{
    if (!folder->is_remote && !create_locally(folder, source, error))
        return false;
    task_alert(folder->task, "%s the new folder %s; if it should hold earlier backups, check %s",
               folder->settings.is_dry_run ? "would create" : "created", folder->path,
               folder->is_remote ? "its name" : "that its disk is mounted");
    return true;
}

bool destination_read(const struct folder_lock *lock, bool thorough, struct error *error)
{
    struct folder *folder = lock->folder;

    if (!folder->settings.is_dry_run && lock->rival.s[0] == '\0' && folder_clear_leftovers(folder) &&
        !folder_list(folder, error))
        return false;
    return scrub_read_folder(folder, thorough, error);
}

bool destination_admit(struct folder *folder, const struct device *source, struct source_tag tag, bool adopts,
                       struct error *error)
{
    const struct folder_entry *newest = folder_newest_backup(folder);

    if (newest != NULL && newest->is_encrypted && !keys_can_encrypt(folder->settings.keys))
        return fail(error, NSCLONE_REFUSED,
                    "the backups in %s are encrypted, and this one would be in the clear; give --recipient "
                    "or --passphrase-file, or use another folder",
                    folder->path);
    if (newest == NULL || same_source(newest->tag, tag))
        return true;
    /* --force does not allow this, since a crontab may have --force for the sake of a source that is in use.
     */
    if (!adopts)
        return fail(error, NSCLONE_REFUSED,
                    "%s holds the backups of another source than %s; use a folder for each. If this disk has "
                    "replaced that one, give --adopt once",
                    folder->path, source->name);
    task_alert(folder->task,
               "%s %s the backups of another source in %s, to which the --keep options then apply too",
               source->name, folder->settings.is_dry_run ? "would adopt" : "adopts", folder->path);
    folder_add_former_source(folder, newest->tag);
    folder->has_news = true;
    return true;
}
