#include "store/remote.h"

#include "base/text.h"

#include <inttypes.h>
#include <string.h>

enum {
    FEATURES_BYTES_MAX = 16384
};

/* rclone uploads a stream in parts of a fixed size, and some stores limit their number. With rclone's
 * defaults, an upload to S3 would fail after 48 GiB. */
static const struct {
    const char *variable;
    uint64_t default_bytes;
    uint64_t most_bytes;
    uint64_t parts; /* a little below the store's limit */
} part_limits[] = {
    {"RCLONE_S3_CHUNK_SIZE", 5 * MIB, 5 * GIB, 9000},
    {"RCLONE_B2_CHUNK_SIZE", 96 * MIB, 4 * GIB, 9000},
    {"RCLONE_AZUREBLOB_CHUNK_SIZE", 4 * MIB, 3 * GIB, 45000},
};

/* "1234;2024-01-31 23:59:59;NAME". A folder has the size -1, and its name ends in a slash. */
static bool take_line(struct listing *listing, char *line, const char *folder, struct error *error)
{
    char *rest = NULL;
    const int64_t bytes = strtoll(line, &rest, 10);
    char *name = rest > line && *rest == ';' ? strchr(rest + 1, ';') : NULL;
    struct tm time = {0};

    if (name == NULL || name[1] == '\0')
        return fail(error, NSCLONE_FAILED, "cannot list %s: rclone has printed '%.200s'", folder, line);
    name++;

    char *last = strchr(name, '\0') - 1;
    struct stored_file file = {.exists = true, .is_folder = *last == '/'};

    if (file.is_folder)
        *last = '\0';
    if (bytes > 0)
        file.bytes = (uint64_t)bytes;
    if (strptime(rest + 1, "%Y-%m-%d %H:%M:%S", &time) != NULL && timegm(&time) > 0)
        file.modified_ns = (uint64_t)timegm(&time) * 1000000000;
    return listing_add(listing, name, file, error);
}

static bool read_lines(struct rclone *run, struct listing *listing, struct error *error)
{
    char text[2 * PATH_MAX];
    size_t used = 0;

    for (size_t got = 1; got > 0;) {
        if (used == sizeof text)
            return fail(error, NSCLONE_FAILED, "cannot list %s: a name is too long", run->name);
        if (!rclone_read(run, (uint8_t *)text + used, sizeof text - used, &got, error))
            return false;
        used += got;

        char *line = text;

        for (char *end = NULL; (end = memchr(line, '\n', used)) != NULL; line = end + 1) {
            *end = '\0';
            used -= (size_t)(end + 1 - line);
            if (!take_line(listing, line, run->name, error))
                return false;
        }
        memmove(text, line, used);
    }
    return true;
}

/* The server's own time of a file comes with the listing, where any other would cost a request. */
bool remote_list(struct task *task, const char *folder, struct listing *listing, struct error *error)
{
    const char *const arguments[] = {"lsf", "--format=stp",      "--use-server-modtime",
                                     "--",  rclone_path(folder), NULL};
    CLEANUP(rclone_close) struct rclone run = {0};

    if (!rclone_start(&run, task,
                      (struct rclone_command){"list", folder, arguments, NULL, RCLONE_GIVES_OUTPUT}, error) ||
        !read_lines(&run, listing, error))
        return false;
    listing->exists = rclone_finish(&run, 0, error);
    return listing->exists || (run.exit_code == RCLONE_NO_FOLDER && listing->count == 0);
}

bool remote_find(struct task *task, const char *name, struct stored_file *file, char holder[PATH_MAX],
                 struct error *error)
{
    CLEANUP(listing_close) struct listing listing = {0};
    char folder[PATH_MAX];
    char ready[PATH_MAX];

    name_folder(name, folder);
    if (!remote_list(task, folder, &listing, error))
        return false;
    *file = listing_find(&listing, name_last_part(name));
    if (!file->exists && name_when_ready(name, ready)) {
        *file = listing_find(&listing, name_last_part(ready));
        name = file->exists ? ready : name;
    }
    if (holder != NULL)
        snprintf(holder, PATH_MAX, "%s", name);
    return true;
}

bool remote_is_object_store(struct task *task, const char *folder, bool *is_object_store, struct error *error)
{
    const char *const arguments[] = {"backend", "features", "--", rclone_path(folder), NULL};
    const struct rclone_command command = {"examine", folder, arguments, NULL, RCLONE_GIVES_OUTPUT};
    CLEANUP(rclone_close) struct rclone run = {0};
    char json[FEATURES_BYTES_MAX + 1] = "";
    size_t used = 0;

    if (!rclone_start(&run, task, command, error))
        return false;
    for (size_t got = 1; got > 0 && used < FEATURES_BYTES_MAX; used += got) {
        if (!rclone_read(&run, (uint8_t *)json + used, FEATURES_BYTES_MAX - used, &got, error))
            return false;
    }
    *is_object_store = strstr(json, "\"BucketBased\": true") != NULL;
    return used == FEATURES_BYTES_MAX || rclone_finish(&run, 0, error);
}

/* Without a buffer, rclone downloads no more than is read. */
bool remote_start_reading(struct rclone *run, struct task *task, const char *holder, const char *name,
                          struct range range, struct error *error)
{
    const int64_t count = range.end == UINT64_MAX ? -1 : (int64_t)(range.end - range.start);
    const struct text offset_option = text_printf("--offset=%" PRIu64, range.start);
    const struct text count_option = text_printf("--count=%" PRId64, count);
    const char *const arguments[] = {
        "cat", "--buffer-size=0", offset_option.s, count_option.s, "--", rclone_path(holder), NULL};

    return rclone_start(run, task,
                        (struct rclone_command){"read", name, arguments, NULL, RCLONE_GIVES_OUTPUT}, error);
}

bool remote_start_writing(struct rclone *run, struct task *task, const char *holder, const char *name,
                          uint64_t expected_bytes, struct error *error)
{
    const char *const arguments[] = {"rcat", "--", rclone_path(holder), NULL};
    struct text settings[COUNT_OF(part_limits)];
    const char *variables[COUNT_OF(part_limits) + 1] = {0};
    size_t count = 0;

    for (size_t i = 0; i < COUNT_OF(part_limits); i++) {
        const uint64_t part_bytes =
            min_u64(align_up(expected_bytes / part_limits[i].parts, MIB), part_limits[i].most_bytes);

        if (part_bytes <= part_limits[i].default_bytes || getenv(part_limits[i].variable) != NULL)
            continue;
        settings[i] = text_printf("%s=%" PRIu64 "M", part_limits[i].variable, part_bytes / MIB);
        variables[count++] = settings[i].s;
    }
    return rclone_start(
        run, task, (struct rclone_command){"write", name, arguments, variables, RCLONE_TAKES_INPUT}, error);
}

static bool run_to_end(struct task *task, struct rclone_command command, uint64_t busy_bytes,
                       struct error *error)
{
    CLEANUP(rclone_close) struct rclone run = {0};

    if (!rclone_start(&run, task, command, error))
        return false;
    return rclone_finish(&run, busy_bytes, error);
}

/* rclone would otherwise keep a file of the same size and time, and delete its replacement. */
bool remote_move(struct task *task, const char *from, const char *to, uint64_t bytes, struct error *error)
{
    const char *const arguments[] = {"moveto", "--ignore-times",  "--ignore-existing=false", "--update=false",
                                     "--",     rclone_path(from), rclone_path(to),           NULL};

    return run_to_end(task, (struct rclone_command){"write", to, arguments, NULL, RCLONE_NO_DATA}, bytes,
                      error);
}

bool remote_remove(struct task *task, const char *name, struct error *error)
{
    const char *const arguments[] = {"deletefile", "--", rclone_path(name), NULL};

    return run_to_end(task, (struct rclone_command){"remove", name, arguments, NULL, RCLONE_NO_DATA}, 0,
                      error);
}

void remote_clean_up(const struct task *task, const char *name)
{
    struct error ignored;
    struct task own;

    task_begin_cleanup(&own, task);

    const bool is_removed = remote_remove(&own, name, &ignored);

    (void)is_removed;
    task_end(&own);
}
