#include "backup/lock.h"

#include "base/sysfs.h"
#include "image/digest.h"
#include "store/remote.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/file.h>

/* The file is named ".lock-HOST-BOOT-PROCESS-START-SECONDS-JOB". */
#define LOCK_PREFIX ".lock-"

enum {
    /* Another host's file counts for so long. Nothing tells whether its job has been killed. */
    LAPSE_SECONDS = 24 * 3600,
    RENEW_SECONDS = 3600,
    TRUST_SECONDS = 60, /* after so long, a job looks for rivals again */
    HASH_BYTES = 4,
    STAT_FIELDS_BEFORE_START = 20, /* in /proc/PID/stat, after the command's name */
};

enum holder_field {
    HOLDER_HOST,
    HOLDER_BOOT,
    HOLDER_PROCESS,
    HOLDER_START,
    HOLDER_SECONDS,
    HOLDER_JOB,
    HOLDER_FIELDS
};

struct holder {
    uint64_t fields[HOLDER_FIELDS];
};

static bool refuse_second_job(const struct folder *folder, struct error *error)
{
    return fail(error, NSCLONE_REFUSED, "%s is locked: another backup or prune in it is still running",
                folder->path);
}

static bool lock_locally(struct folder_lock *lock, struct error *error)
{
    const char *path = lock->folder->path;

    lock->fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (lock->fd < 0)
        return fail(error, NSCLONE_REFUSED, "cannot open the folder %s: %m", path);
    if (flock(lock->fd, LOCK_EX | LOCK_NB) == 0)
        return true;
    if (errno == EWOULDBLOCK)
        return refuse_second_job(lock->folder, error);
    return fail(error, NSCLONE_REFUSED, "cannot lock %s: %m", path);
}

/* With its number, this tells a process from any other of this boot. 0 if it has ended. */
static uint64_t start_of_process(uint64_t process)
{
    char line[1024];

    sysfs_text(text_printf("/proc/%" PRIu64, process).s, "stat", line, sizeof line);

    const char *field = strrchr(line, ')');

    if (field == NULL || strncmp(field, ") Z", 3) == 0)
        return 0;
    for (int i = 0; field != NULL && i < STAT_FIELDS_BEFORE_START; i++)
        field = strchr(field + 1, ' ');
    return field != NULL ? strtoull(field, NULL, 10) : 0;
}

static bool hash_of(const char *text, uint64_t *hash, struct error *error)
{
    uint8_t digest[DIGEST_BYTES];

    *hash = 0;
    if (!digest_text(text, digest, error))
        return false;
    memcpy(hash, digest, HASH_BYTES);
    return true;
}

/* A container counts as a host of its own, since it sees other processes. */
static bool describe_self(struct holder *self, struct error *error)
{
    static atomic_uint jobs;
    char machine[64];
    char boot[64];
    char name[HOST_NAME_MAX + 1] = "";
    struct stat processes = {0};

    sysfs_text("/etc", "machine-id", machine, sizeof machine);
    sysfs_text("/proc/sys/kernel/random", "boot_id", boot, sizeof boot);
    gethostname(name, sizeof name - 1);
    stat("/proc/self/ns/pid", &processes);
    self->fields[HOLDER_PROCESS] = (uint64_t)getpid();
    self->fields[HOLDER_START] = start_of_process((uint64_t)getpid());
    self->fields[HOLDER_SECONDS] = (uint64_t)time(NULL);
    self->fields[HOLDER_JOB] = jobs++;
    return hash_of(text_printf("%s %s %" PRIu64, machine, name, (uint64_t)processes.st_ino).s,
                   &self->fields[HOLDER_HOST], error) &&
           hash_of(boot, &self->fields[HOLDER_BOOT], error);
}

static struct text name_of(const struct holder *holder)
{
    struct text name = {".lock"};

    for (size_t i = 0; i < HOLDER_FIELDS; i++)
        name = text_printf("%.400s-%" PRIx64, name.s, holder->fields[i]);
    return name;
}

static bool parse_name(const char *name, struct holder *holder)
{
    if (strncmp(name, LOCK_PREFIX, strlen(LOCK_PREFIX)) != 0)
        return false;

    char *rest = strchr(name, '-');

    for (size_t i = 0; i < HOLDER_FIELDS; i++) {
        if (*rest != '-')
            return false;
        holder->fields[i] = strtoull(rest + 1, &rest, 16);
    }
    return *rest == '\0';
}

static bool is_stale(const struct holder *holder, const struct holder *self)
{
    const uint64_t *theirs = holder->fields;
    const uint64_t *ours = self->fields;

    if (theirs[HOLDER_HOST] != ours[HOLDER_HOST])
        return theirs[HOLDER_SECONDS] + LAPSE_SECONDS < ours[HOLDER_SECONDS];
    return theirs[HOLDER_BOOT] != ours[HOLDER_BOOT] ||
           start_of_process(theirs[HOLDER_PROCESS]) != theirs[HOLDER_START];
}

static void remove_stale_file(const struct folder *folder, const char *path)
{
    if (folder->settings.is_dry_run)
        return;
    if (folder->is_remote)
        remote_clean_up(folder->task, path);
    else
        unlink(path);
}

/* Lists the folder, and removes the files of jobs that have ended. */
static bool look_for_rivals(struct folder_lock *lock, struct error *error)
{
    struct folder *folder = lock->folder;
    struct holder self;

    if (!describe_self(&self, error) || !folder_list(folder, error))
        return false;
    lock->rival = (struct text){""};
    lock->checked_seconds = (uint64_t)time(NULL);
    for (size_t i = 0; i < folder->listing.count; i++) {
        const char *name = folder->listing.files[i].name;
        struct holder holder;
        char path[PATH_MAX];

        if (!parse_name(name, &holder) || strcmp(name, name_last_part(lock->path)) == 0 ||
            !name_within(folder->path, name, path))
            continue;
        if (is_stale(&holder, &self)) {
            remove_stale_file(folder, path);
        } else if (holder.fields[HOLDER_HOST] == self.fields[HOLDER_HOST]) {
            return refuse_second_job(folder, error);
        } else {
            lock->rival = text_printf("a job on another host has held %.200s since %.30s; if it has ended, "
                                      "delete %.100s there, or wait a day",
                                      folder->path, text_time(holder.fields[HOLDER_SECONDS]).s, name);
        }
    }
    return true;
}

/* Replaces any earlier file of this job. The file is empty, so that a full disk can still be pruned. */
static bool put_file(struct folder_lock *lock, struct error *error)
{
    struct task *task = lock->folder->task;
    char path[PATH_MAX];
    struct holder self;

    if (!describe_self(&self, error))
        return false;
    if (!name_within(lock->folder->path, name_of(&self).s, path))
        return fail(error, NSCLONE_REFUSED, "the name %s is too long", lock->folder->path);
    if (!store_save_text(task, path, "", false, error))
        return false;
    if (lock->path[0] != '\0')
        remote_clean_up(task, lock->path);
    memcpy(lock->path, path, sizeof path);
    lock->taken_seconds = self.fields[HOLDER_SECONDS];
    return true;
}

bool lock_take(struct folder_lock *lock, struct folder *folder, struct error *error)
{
    *lock = (struct folder_lock){.folder = folder, .fd = -1};
    if (!folder->is_remote && !lock_locally(lock, error))
        return false;
    if (folder->is_remote && !folder->settings.is_dry_run && !put_file(lock, error))
        return false;
    return look_for_rivals(lock, error);
}

/* A job that has outlived its file cannot tell what others have done meanwhile. */
bool lock_confirm(struct folder_lock *lock, struct error *error)
{
    const struct folder *folder = lock->folder;
    const uint64_t now = (uint64_t)time(NULL);

    if (folder->settings.is_dry_run)
        return true;
    if (now - lock->checked_seconds > TRUST_SECONDS) {
        if (!look_for_rivals(lock, error))
            return false;
        if (folder->is_remote && !listing_find(&folder->listing, name_last_part(lock->path)).exists)
            return fail(error, NSCLONE_FAILED, "another job has removed the lock on %s", folder->path);
    }
    if (lock->rival.s[0] != '\0')
        return fail(error, NSCLONE_FAILED, "%s", lock->rival.s);
    if (!folder->is_remote || now - lock->taken_seconds <= RENEW_SECONDS)
        return true;
    return put_file(lock, error);
}

void lock_release(struct folder_lock *lock)
{
    if (lock->folder == NULL)
        return;
    if (lock->path[0] != '\0')
        remote_clean_up(lock->folder->task, lock->path);
    closep(&lock->fd);
    lock->folder = NULL;
}
