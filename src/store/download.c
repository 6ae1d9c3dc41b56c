#include "store/download.h"

#include "base/scratch.h"
#include "store/remote.h"

#include <assert.h>
#include <inttypes.h>
#include <string.h>

#define FIRST_FETCH_BYTES (128 * KIB) /* enough for a header or a trailer, also in an age file */
#define LATER_FETCH_BYTES (16 * MIB)
#define KEPT_BYTES (2 * LATER_FETCH_BYTES) /* by each cursor */
#define SKIP_BYTES (8 * MIB)               /* so much is downloaded in vain rather than start rclone again */
#define PIECE_BYTES (256 * KIB)

enum {
    CURSORS_MAX = 66, /* one for each pass of a live image, its index and its trailer */
    STREAMS_MAX = 8,  /* in this process. Each is a running rclone */
};

struct cursor {
    struct range kept;
    uint32_t fetches; /* 0 if the cursor is unused */
    uint64_t used_at;
    struct rclone *stream; /* that gives the rest of the file, or NULL */
};

struct download {
    struct task *task;
    const char *name;
    char holder[PATH_MAX];
    uint64_t size;
    FILE *scratch; /* a ring of KEPT_BYTES for each cursor */
    uint64_t reads;
    struct cursor cursors[CURSORS_MAX];
    uint8_t piece[PIECE_BYTES];
};

static atomic_uint stream_count;

DEFINE_CLEANUP(download_close, struct download)

static bool scratch_failed(const struct download *download, struct error *error)
{
    return fail(error, NSCLONE_FAILED, "cannot keep a part of %s in a temporary file in %s: %s; set TMPDIR",
                download->name, scratch_directory(), strerror(errno));
}

static bool find_file(struct download *download, const char *path, struct stored_file *file,
                      struct error *error)
{
    if (!remote_find(download->task, path, file, download->holder, error))
        return false;
    if (file->is_folder)
        return fail(error, NSCLONE_REFUSED,
                    "%s is a directory, not an image; `nsclone list` shows the images in one",
                    download->name);
    errno = ENOENT;
    if (!file->exists)
        return fail(error, NSCLONE_REFUSED, "cannot open %s: %m", download->name);
    download->size = file->bytes;
    download->scratch = scratch_open_anywhere();
    if (download->scratch == NULL)
        return scratch_failed(download, error);
    return true;
}

struct download *download_open(struct task *task, const char *path, const char *name,
                               struct stored_file *file, struct error *error)
{
    CLEANUP(download_closep) struct download *download = allocate(1, sizeof *download, error);

    if (download == NULL)
        return NULL;
    download->task = task;
    download->name = name;
    return find_file(download, path, file, error) ? TAKE(download) : NULL;
}

static void end_stream(struct cursor *cursor)
{
    if (cursor->stream == NULL)
        return;
    rclone_close(cursor->stream);
    free(TAKE(cursor->stream));
    stream_count--;
}

void download_close(struct download *download)
{
    if (download == NULL)
        return;
    for (size_t i = 0; i < CURSORS_MAX; i++)
        end_stream(&download->cursors[i]);
    fclosep(&download->scratch);
    free(download);
}

/* Where the temporary file has a position of the cursor. */
static off_t ring_offset(const struct download *download, const struct cursor *cursor, uint64_t position)
{
    return (off_t)((uint64_t)(cursor - download->cursors) * KEPT_BYTES + position % KEPT_BYTES);
}

static size_t bytes_before_wrap(uint64_t position, uint64_t wanted)
{
    return min_u64(wanted, KEPT_BYTES - position % KEPT_BYTES);
}

static bool keep_piece(struct download *download, struct cursor *cursor, size_t bytes, struct error *error)
{
    struct range *kept = &cursor->kept;

    /* The oldest bytes go first, in case the write fails halfway. */
    kept->start = max_u64(kept->start + KEPT_BYTES, kept->end + bytes) - KEPT_BYTES;
    for (size_t done = 0; done < bytes;) {
        const ssize_t put = pwrite(fileno(download->scratch), download->piece + done, bytes - done,
                                   ring_offset(download, cursor, kept->end + done));

        if (put < 0 && errno != EINTR)
            return scratch_failed(download, error);
        done += put > 0 ? (size_t)put : 0;
    }
    kept->end += bytes;
    return true;
}

/* Takes what rclone gives, until the cursor has reached `end`. */
static bool receive(struct download *download, struct cursor *cursor, struct rclone *run, uint64_t end,
                    struct error *error)
{
    while (cursor->kept.end < end) {
        const size_t wanted =
            bytes_before_wrap(cursor->kept.end, min_u64(PIECE_BYTES, download->size - cursor->kept.end));
        size_t got = 0;

        if (!rclone_read(run, download->piece, wanted, &got, error))
            return false;
        if (got == 0 && !rclone_finish(run, 0, error))
            return false;
        if (got == 0)
            return fail(error, NSCLONE_FAILED,
                        "cannot read %s at byte %" PRIu64 ": it was removed or replaced meanwhile",
                        download->name, cursor->kept.end);
        if (!keep_piece(download, cursor, got, error))
            return false;
    }
    return true;
}

static bool fetch_range(struct download *download, struct cursor *cursor, uint64_t bytes, struct error *error)
{
    const struct range range = {cursor->kept.end, min_u64(cursor->kept.end + bytes, download->size)};
    CLEANUP(rclone_close) struct rclone run = {0};

    if (!remote_start_reading(&run, download->task, download->holder, download->name, range, error) ||
        !receive(download, cursor, &run, range.end, error))
        return false;
    return rclone_finish(&run, 0, error);
}

static bool start_stream(struct download *download, struct cursor *cursor, struct error *error)
{
    cursor->stream = allocate(1, sizeof *cursor->stream, error);
    if (cursor->stream == NULL)
        return false;
    stream_count++;
    return remote_start_reading(cursor->stream, download->task, download->holder, download->name,
                                (struct range){cursor->kept.end, download->size}, error);
}

/* Moves the cursor towards `end`. A cursor that keeps being read gets a stream, if one is to be had. */
static bool fetch(struct download *download, struct cursor *cursor, uint64_t end, struct error *error)
{
    const bool is_long = download->size - cursor->kept.end > LATER_FETCH_BYTES;

    /* A server may drop a connection that has been idle, so a stream that fails is started once more. */
    if (cursor->stream != NULL && receive(download, cursor, cursor->stream, end, error))
        return true;
    end_stream(cursor);
    if (!task_tick(download->task, error))
        return false;
    if (cursor->fetches++ == 0)
        return fetch_range(download, cursor, FIRST_FETCH_BYTES, error);
    if (!is_long || stream_count >= STREAMS_MAX)
        return fetch_range(download, cursor, LATER_FETCH_BYTES, error);
    if (start_stream(download, cursor, error) && receive(download, cursor, cursor->stream, end, error))
        return true;
    end_stream(cursor);
    return false;
}

/* The cursor that has the position, or else the nearest that can go on to it, or else a new one. */
static struct cursor *choose_cursor(struct download *download, uint64_t position)
{
    struct cursor *nearest = NULL;
    struct cursor *oldest = download->cursors;

    for (struct cursor *cursor = download->cursors; cursor < download->cursors + CURSORS_MAX; cursor++) {
        /* A cursor that has fetched only once has shown no sign of going on. */
        const uint64_t reach = cursor->kept.end + (cursor->fetches > 1 ? SKIP_BYTES : 0);

        if (cursor->fetches > 0 && cursor->kept.start <= position && position <= reach &&
            (nearest == NULL || cursor->kept.end > nearest->kept.end))
            nearest = cursor;
        if (cursor->used_at < oldest->used_at)
            oldest = cursor;
    }
    if (nearest != NULL)
        return nearest;
    end_stream(oldest);

    /* A reader of the trailer goes on to the index, which lies just before it. */
    const uint64_t start = min_u64(position, max_u64(download->size, FIRST_FETCH_BYTES) - FIRST_FETCH_BYTES);

    *oldest = (struct cursor){.kept = {start, start}};
    return oldest;
}

bool download_read(struct download *download, uint64_t position, uint8_t *into, size_t bytes,
                   struct error *error)
{
    const uint64_t end = position + bytes;

    assert(end <= download->size);
    while (position < end) {
        struct cursor *cursor = choose_cursor(download, position);

        cursor->used_at = ++download->reads;
        while (cursor->kept.end <= position) {
            if (!fetch(download, cursor, min_u64(end, position + LATER_FETCH_BYTES), error))
                return false;
        }

        const ssize_t got = pread(fileno(download->scratch), into,
                                  bytes_before_wrap(position, min_u64(end, cursor->kept.end) - position),
                                  ring_offset(download, cursor, position));

        if (got == 0 || (got < 0 && errno != EINTR))
            return scratch_failed(download, error);
        if (got > 0) {
            into += got;
            position += (uint64_t)got;
        }
    }
    return true;
}
