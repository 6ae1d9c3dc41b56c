#include "live/writeback.h"

#include "base/background_thread.h"
#include "base/units.h"

#include <fcntl.h>
#include <math.h>
#include <sys/fanotify.h>
#include <sys/mman.h>

#define RANGE_BYTES_MIN (256 * KIB)
#define RANGE_BYTES_MAX GIB /* one read takes less than 2 GiB */
#define FILE_BYTES_MIN MIB  /* a smaller file is left to the freeze */
#define IDLE_SECONDS 2.0    /* a file that has not been written for so long is closed */
#define LISTEN_SECONDS 0.1  /* by then, every busy file has been seen */

enum {
    FILES_MAX = 32,
    EVENTS_A_ROUND = 64,
    ROUND_MICROSECONDS = 10000,
    SWEEP_GAP_MICROSECONDS = 250, /* for each sweeper, so that together they take little CPU */
};

/* A busy file, and its thread. */
struct sweeper {
    const struct writeback *writeback;
    int fd; /* -1 while the slot is free */
    struct stat status;
    double written_at;
    pthread_t thread;
    uint64_t range_bytes;
    atomic_bool has_settled;
    atomic_bool is_stopping;
};

struct writeback {
    double hold_seconds;
    int events;  /* the fanotify group that names the files which are written */
    void *guard; /* RANGE_BYTES_MAX of addresses without access */
    pthread_t thread;
    atomic_bool has_settled;
    atomic_bool is_stopping;
    atomic_uint sweeper_count;
    struct sweeper sweepers[FILES_MAX];
};

/* Gives the seconds that it took. The read fails at the guard, after the writeback and before any data is
 * read from the disk. */
static double write_back_range(const struct sweeper *sweeper, uint64_t offset_bytes)
{
    const double began = now_seconds();
    const ssize_t got =
        pread(sweeper->fd, sweeper->writeback->guard, sweeper->range_bytes, (off_t)offset_bytes);

    (void)got;
    return now_seconds() - began;
}

/* Ranges shrink at once, but grow only after a whole sweep, since a clean part of a file says nothing about
 * the next. */
static void sweep(struct sweeper *sweeper, uint64_t size_bytes)
{
    const double hold_seconds = sweeper->writeback->hold_seconds;
    double longest = 0;

    for (uint64_t offset = 0; offset < size_bytes && !sweeper->is_stopping;) {
        const double seconds = write_back_range(sweeper, offset);

        offset += sweeper->range_bytes;
        longest = seconds > longest ? seconds : longest;
        if (seconds > hold_seconds)
            sweeper->range_bytes = max_u64(sweeper->range_bytes / 2, RANGE_BYTES_MIN);
    }
    if (longest < hold_seconds / 2 && sweeper->range_bytes < size_bytes)
        sweeper->range_bytes = min_u64(sweeper->range_bytes * 2, RANGE_BYTES_MAX);
}

static void *run_sweeper(void *argument)
{
    struct sweeper *sweeper = argument;
    double previous_seconds = INFINITY;
    struct stat status;

    /* Whenever this thread waits for a CPU between two ranges, the writer runs freely. */
    freezer_raise_priority();
    while (!sweeper->is_stopping && fstat(sweeper->fd, &status) == 0) {
        const double began = now_seconds();

        sweep(sweeper, (uint64_t)status.st_size);

        const double seconds = now_seconds() - began;

        if (seconds < sweeper->writeback->hold_seconds || seconds >= previous_seconds)
            sweeper->has_settled = true;
        previous_seconds = seconds;
        usleep(SWEEP_GAP_MICROSECONDS * (1 + sweeper->writeback->sweeper_count));
    }
    sweeper->has_settled = true;
    return NULL;
}

static void end_sweeper(struct sweeper *sweeper)
{
    sweeper->is_stopping = true;
    pthread_join(sweeper->thread, NULL);
    close(take_fd(&sweeper->fd));
}

/* The file's sweeper, or else a free one, or else NULL. */
static struct sweeper *find_sweeper(struct writeback *writeback, const struct stat *file)
{
    struct sweeper *unused = NULL;

    for (size_t i = 0; i < FILES_MAX; i++) {
        struct sweeper *sweeper = &writeback->sweepers[i];

        if (sweeper->fd < 0)
            unused = sweeper;
        else if (sweeper->status.st_dev == file->st_dev && sweeper->status.st_ino == file->st_ino)
            return sweeper;
    }
    return unused;
}

/* Takes over `written_fd`. */
static void note_write(struct writeback *writeback, int written_fd)
{
    CLEANUP(closep) int fd = written_fd;
    struct stat status;

    if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode) || (uint64_t)status.st_size < FILE_BYTES_MIN)
        return;

    struct sweeper *sweeper = find_sweeper(writeback, &status);

    if (sweeper == NULL)
        return;
    sweeper->written_at = now_seconds();
    if (sweeper->fd >= 0 || fcntl(fd, F_SETFL, O_DIRECT | O_NOATIME) != 0)
        return;
    sweeper->fd = take_fd(&fd);
    sweeper->status = status;
    sweeper->range_bytes = 4 * RANGE_BYTES_MIN;
    sweeper->has_settled = false;
    sweeper->is_stopping = false;
    if (thread_start(&sweeper->thread, run_sweeper, sweeper) != 0)
        close(take_fd(&sweeper->fd));
}

static void read_events(struct writeback *writeback)
{
    struct fanotify_event_metadata events[EVENTS_A_ROUND];
    const ssize_t bytes = read(writeback->events, events, sizeof events);

    for (ssize_t i = 0; i < bytes / (ssize_t)sizeof events[0]; i++)
        note_write(writeback, events[i].fd);
}

/* Gives whether the sweepers that remain have all settled. */
static bool end_idle_sweepers(struct writeback *writeback)
{
    bool have_settled = true;
    unsigned count = 0;

    for (size_t i = 0; i < FILES_MAX; i++) {
        struct sweeper *sweeper = &writeback->sweepers[i];

        if (sweeper->fd < 0)
            continue;
        count++;
        if (!sweeper->has_settled)
            have_settled = false;
        else if (now_seconds() - sweeper->written_at > IDLE_SECONDS)
            end_sweeper(sweeper);
    }
    writeback->sweeper_count = count;
    return have_settled;
}

/* Closing any descriptor of a file drops the POSIX locks that a program holds on it. So that the library's
 * caller keeps its locks, the files are opened in a table of descriptors that only these threads have. */
static bool leave_shared_descriptors(int kept_fd)
{
    if (close_range((unsigned)kept_fd + 1, ~0U, CLOSE_RANGE_UNSHARE) != 0)
        return false;
    if (kept_fd > STDERR_FILENO + 1)
        close_range(STDERR_FILENO + 1, (unsigned)kept_fd - 1, 0);
    return true;
}

static void *follow_writes(void *argument)
{
    struct writeback *writeback = argument;
    const double began = now_seconds();
    const bool can_open_files = leave_shared_descriptors(writeback->events);

    while (can_open_files && !writeback->is_stopping) {
        read_events(writeback);
        if (end_idle_sweepers(writeback) && now_seconds() - began > LISTEN_SECONDS)
            writeback->has_settled = true;
        usleep(ROUND_MICROSECONDS);
    }
    for (size_t i = 0; i < FILES_MAX; i++) {
        if (writeback->sweepers[i].fd >= 0)
            end_sweeper(&writeback->sweepers[i]);
    }
    writeback->has_settled = true;
    return NULL;
}

static void free_writeback(struct writeback *writeback)
{
    if (writeback->guard != MAP_FAILED)
        munmap(writeback->guard, RANGE_BYTES_MAX);
    closep(&writeback->events);
    free(writeback);
}
DEFINE_CLEANUP(free_writeback, struct writeback)

struct writeback *writeback_start(const struct freezer *freezer, double hold_seconds)
{
    CLEANUP(free_writebackp) struct writeback *writeback = calloc(1, sizeof *writeback);

    if (writeback == NULL)
        return NULL;
    writeback->hold_seconds = hold_seconds;
    writeback->guard = mmap(NULL, RANGE_BYTES_MAX, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    writeback->events = fanotify_init(FAN_CLASS_NOTIF | FAN_CLOEXEC | FAN_NONBLOCK,
                                      O_RDONLY | O_LARGEFILE | O_CLOEXEC | O_NONBLOCK);
    if (writeback->guard == MAP_FAILED || writeback->events < 0)
        return NULL;
    for (size_t i = 0; i < FILES_MAX; i++)
        writeback->sweepers[i] = (struct sweeper){.writeback = writeback, .fd = -1};

    /* The files of a file system that cannot be marked are left to the freeze. */
    for (size_t i = 0; i < freezer->count; i++)
        fanotify_mark(writeback->events, FAN_MARK_ADD | FAN_MARK_FILESYSTEM, FAN_MODIFY,
                      freezer->mounts[i].fd, NULL);
    if (thread_start(&writeback->thread, follow_writes, writeback) != 0)
        return NULL;
    return TAKE(writeback);
}

bool writeback_has_settled(const struct writeback *writeback)
{
    return writeback == NULL || writeback->has_settled;
}

void writeback_stop(struct writeback *writeback)
{
    if (writeback == NULL)
        return;
    writeback->is_stopping = true;
    pthread_join(writeback->thread, NULL);
    free_writeback(writeback);
}
