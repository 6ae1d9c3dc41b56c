/* Lets a test work the write tracker step by step.
 *
 *   usage: track DEVICE [--unshared|--lasting]
 *
 * With --lasting, the tracker is like that of backup --track.
 * Prints "tracking", or "refused: REASON" and ends. Then answers each line of standard input with one line.
 * Sizes are in KiB.
 *
 *   count       "PAGES LEAVES", or "unknown"
 *   take        "START+LENGTH ...", "nothing", "unknown" or "unknown: OBSTACLE"
 *   copy FILE   takes, and copies what is dirty: "some"; or, if that is unknown, all of the device: "all"
 *   sum         takes, and gives the total length and the number of ranges
 *   time        the microseconds that a count and a take need
 *
 * These make it seem that the kernel skips a program, and are answered with "ok":
 *
 *   skip done   the program for completed requests stops running
 *   skip all    so does the one for issued requests
 *   skip none   both run again
 *   miss done   the kernel counts a skipped run of the first
 *   miss issued or of the second
 */
#include "live/ebpf.h"
#include "live/program.h"
#include "live/tracker.h"

#include <err.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>

static struct device *device;
static struct tracker *tracker;

static struct program *program;

bool __real_program_attach(struct program *attached, struct text *reason);

bool __wrap_program_attach(struct program *attached, struct text *reason)
{
    program = attached;
    return __real_program_attach(attached, reason);
}

static uint64_t pretended_misses[HOOK_COUNT];

bool __real_program_add_misses(const struct program *counted, enum hook hook, uint64_t *misses);

bool __wrap_program_add_misses(const struct program *counted, enum hook hook, uint64_t *misses)
{
    *misses += pretended_misses[hook];
    return __real_program_add_misses(counted, hook, misses);
}

static void miss(const char *what)
{
    pretended_misses[strcmp(what, "done") == 0 ? HOOK_REQUEST_DONE : HOOK_REQUEST_ISSUED]++;
    puts("ok");
}

static void set_running(enum hook hook, bool runs)
{
    closep(&program->link_fds[hook]);
    program->link_fds[hook] = runs ? ebpf_attach(program->hook_fds[hook]) : -1;
}

static void skip(const char *what)
{
    set_running(HOOK_REQUEST_DONE, strcmp(what, "none") == 0);
    set_running(HOOK_REQUEST_ISSUED, strcmp(what, "all") != 0);
    puts("ok");
}

static bool next(struct map *map, struct range *range)
{
    const uint64_t previous_end = range->end;
    struct error error;

    if (!map_next(map, range, &error))
        errx(1, "%s", error.message);
    if (range->start == range->end)
        return false;
    if (range->start < previous_end || range->start % PAGE_BYTES != 0 || range->end < range->start ||
        range->end > device->disk.size_bytes)
        errx(1, "a bad range from %" PRIu64 " to %" PRIu64, range->start, range->end);
    return true;
}

static void count(void)
{
    const struct dirty_amount amount = tracker_count_dirty(tracker);

    if (amount.is_known)
        printf("%" PRIu64 " %" PRIu64 "\n", amount.page_bytes / KIB, amount.leaf_bytes / KIB);
    else
        puts("unknown");
}

static void take(void)
{
    struct map *map = tracker_take_dirty(tracker);
    const char *obstacle = tracker_obstacle(tracker);
    const char *separator = "";

    if (map == NULL) {
        printf("unknown%s%s\n", obstacle != NULL ? ": " : "", obstacle != NULL ? obstacle : "");
        return;
    }
    for (struct range range = {0}; next(map, &range); separator = " ")
        printf("%s%" PRIu64 "+%" PRIu64, separator, range.start / KIB, (range.end - range.start) / KIB);
    puts(separator[0] == '\0' ? "nothing" : "");
}

static void sum(void)
{
    struct map *map = tracker_take_dirty(tracker);
    uint64_t bytes = 0;
    uint64_t ranges = 0;

    for (struct range range = {0}; map != NULL && next(map, &range); ranges++)
        bytes += range.end - range.start;
    if (map == NULL)
        puts("unknown");
    else
        printf("%" PRIu64 " %" PRIu64 "\n", bytes / KIB, ranges);
}

static void copy_range(int from, int to, struct range range)
{
    static uint8_t data[MIB] __attribute__((aligned(PAGE_BYTES)));

    for (uint64_t offset = range.start; offset < range.end; offset += sizeof data) {
        const size_t bytes = min_u64(sizeof data, range.end - offset);

        if (pread(from, data, bytes, (off_t)offset) != (ssize_t)bytes ||
            pwrite(to, data, bytes, (off_t)offset) != (ssize_t)bytes)
            err(1, "copying at %" PRIu64, offset);
    }
}

static void copy(const char *path)
{
    CLEANUP(closep) const int from = open(device->name, O_RDONLY | O_DIRECT);
    CLEANUP(closep) const int to = open(path, O_WRONLY | O_CREAT, 0600);
    struct map *map = tracker_take_dirty(tracker);

    if (map == NULL)
        copy_range(from, to, (struct range){0, device->disk.size_bytes});
    for (struct range range = {0}; map != NULL && next(map, &range);)
        copy_range(from, to, range);
    puts(map == NULL ? "all" : "some");
}

static void measure(void)
{
    const double began = now_seconds();

    tracker_count_dirty(tracker);

    const double counted = now_seconds();

    tracker_take_dirty(tracker);
    printf("%.0f %.0f\n", (counted - began) * 1e6, (now_seconds() - counted) * 1e6);
}

static void answer(const char *request)
{
    if (strcmp(request, "count") == 0)
        count();
    else if (strcmp(request, "take") == 0)
        take();
    else if (strcmp(request, "sum") == 0)
        sum();
    else if (strcmp(request, "time") == 0)
        measure();
    else if (strncmp(request, "skip ", strlen("skip ")) == 0)
        skip(request + strlen("skip "));
    else if (strncmp(request, "miss ", strlen("miss ")) == 0)
        miss(request + strlen("miss "));
    else if (strncmp(request, "copy ", strlen("copy ")) == 0)
        copy(request + strlen("copy "));
    else
        errx(2, "'%s' is no request", request);
}

int main(int argc, char **argv)
{
    struct task task;
    struct error error;
    struct text reason;
    char line[PATH_MAX];

    if (argc < 2)
        errx(2, "usage: track DEVICE [--unshared|--lasting]");
    setvbuf(stdout, NULL, _IOLBF, 0);
    task_begin(&task, (struct task_callbacks){0}, 1, 0);
    device = device_open(&task, argv[1], ACCESS_UNCLAIMED, NSCLONE_IO_SYNC, NULL, &error);
    if (device == NULL)
        errx(1, "%s", error.message);

    const char *option = argc > 2 ? argv[2] : "";
    const struct tracker_settings settings = {.is_unshared = strcmp(option, "--unshared") == 0,
                                              .outlasts_job = strcmp(option, "--lasting") == 0};

    tracker = tracker_start(device, settings, &reason);
    if (tracker == NULL)
        printf("refused: %s\n", reason.s);
    else
        puts("tracking");
    while (tracker != NULL && fgets(line, sizeof line, stdin) != NULL) {
        line[strcspn(line, "\n")] = '\0';
        answer(line);
    }
    tracker_free(tracker);
    device_close(device);
    task_end(&task);
    return 0;
}
