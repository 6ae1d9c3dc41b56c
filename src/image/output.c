#include "image/output.h"

#include "age/cipher.h"
#include "age/envelope.h"
#include "base/background_thread.h"
#include "base/bytes.h"
#include "base/early_sync.h"
#include "base/newfile.h"
#include "base/units.h"
#include "store/names.h"
#include "store/upload.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#define BUFFER_BYTES (4 * MIB)
#define PIPE_BUFFER_BYTES (256 * KIB)
#define SEALED_BYTES (BUFFER_BYTES + 2 * ENVELOPE_BYTES_MAX)
#define READER_WAIT_SECONDS 0.05

struct output {
    struct task *task;
    const char *name;
    struct newfile file; /* unused if `is_pipe`, or with `upload` */
    struct upload *upload;
    bool is_pipe; /* or anything else that is not a new file */
    bool replace;
    struct byte_stream *byte_stream;
    int fd;
    mode_t mode;
    bool direct;
    uint8_t *memory; /* two buffers: one fills while the other is written */
    uint8_t *buffer;
    size_t used;
    uint64_t position;

    struct background_thread writing;
    struct chunks pending; /* the buffer that is being written */
    uint64_t written;
    struct early_sync early_sync; /* of a new local file */

    uint8_t key[KEY_BYTES];
    uint8_t *sealed; /* NULL without encryption; starts with the `sealed_bytes` that are still unwritten */
    size_t sealed_bytes;

    struct file_checksums checksums;
};

DEFINE_CLEANUP(output_close, struct output)

static struct output *output_new(struct task *task, const char *name, bool is_pipe, struct error *error)
{
    CLEANUP(freep) struct output *output = allocate(1, sizeof *output, error);

    if (output == NULL)
        return NULL;
    output->task = task;
    output->name = name;
    output->is_pipe = is_pipe;
    output->fd = -1;
    output->early_sync = (struct early_sync){.fd = -1, .name = name};
    output->memory = buffer_new(2 * BUFFER_BYTES, error);
    if (output->memory == NULL)
        return NULL;
    output->buffer = output->memory;
    return TAKE(output);
}

static bool create_file(struct output *output, uint64_t expected_bytes, struct error *error)
{
    if (name_is_remote(output->name)) {
        output->upload = upload_start(output->task, output->name, expected_bytes, error);
        return output->upload != NULL;
    }
    if (!newfile_plan(&output->file, output->name, error) || !newfile_create(&output->file, error))
        return false;
    output->fd = output->file.fd;
    output->early_sync.fd = output->fd;
    output->direct = set_direct(output->fd, true);
    return true;
}

struct output *output_to_file(struct task *task, const char *name, bool replace, uint64_t expected_bytes,
                              struct error *error)
{
    CLEANUP(output_closep) struct output *output = output_new(task, name, false, error);

    if (output == NULL || !create_file(output, expected_bytes, error))
        return NULL;
    output->replace = replace;
    return TAKE(output);
}

/* A blocking write could not be cancelled, but the flags of standard output are shared with other programs.
 * So a pipe is opened again, with O_NONBLOCK. */
static int open_standard_output(void)
{
    struct stat status;
    int fd = -1;

    if (fstat(STDOUT_FILENO, &status) == 0 && S_ISFIFO(status.st_mode) &&
        (fcntl(STDOUT_FILENO, F_GETFL) & O_ACCMODE) != O_RDONLY)
        fd = open("/proc/self/fd/1", O_WRONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        fd = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0);
    return fd;
}

/* Waits for a FIFO to get a reader. Fails only if the job stops meanwhile; any other failure leaves `fd` at
 * -1 and errno set. */
static bool open_by_name(struct output *output, struct error *error)
{
    struct stat status;

    do {
        output->fd = open(output->name, O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
        if (output->fd >= 0 || errno != ENXIO || stat(output->name, &status) != 0 ||
            !S_ISFIFO(status.st_mode))
            return true;
    } while (task_sleep(output->task, READER_WAIT_SECONDS, error));
    return false;
}

static bool open_pipe(struct output *output, struct error *error)
{
    struct stat status;

    if (strcmp(output->name, "-") == 0) {
        output->name = "standard output";
        output->fd = open_standard_output();
    } else if (!open_by_name(output, error)) {
        return false;
    }
    if (output->fd < 0 || fstat(output->fd, &status) != 0)
        return fail(error, NSCLONE_REFUSED, "cannot open %s: %m", output->name);
    if (isatty(output->fd))
        return fail(error, NSCLONE_USAGE, "%s is a terminal; give the image a name, or redirect it",
                    output->name);
    if (S_ISFIFO(status.st_mode))
        fcntl(output->fd, F_SETPIPE_SZ, (int)MIB);
    output->mode = status.st_mode;
    return true;
}

struct output *output_to_pipe(struct task *task, const char *name, struct error *error)
{
    CLEANUP(output_closep) struct output *output = output_new(task, name, true, error);

    if (output == NULL || !open_pipe(output, error))
        return NULL;
    return TAKE(output);
}

struct output *output_to_byte_stream(struct task *task, struct byte_stream *byte_stream, const char *name,
                                     struct error *error)
{
    struct output *output = output_new(task, name, true, error);

    if (output != NULL)
        output->byte_stream = byte_stream;
    return output;
}

bool output_encrypt(struct output *output, const struct keys *keys, struct error *error)
{
    assert(output->position == 0 && output->byte_stream == NULL);
    output->sealed = buffer_new(SEALED_BYTES, error);
    if (output->sealed == NULL)
        return false;
    return envelope_make(keys, output->sealed, &output->sealed_bytes, output->key, error);
}

void output_close(struct output *output)
{
    if (output == NULL)
        return;
    background_cancel(&output->writing);
    early_sync_close(&output->early_sync);
    if (output->is_pipe && output->fd >= 0)
        close(output->fd);
    newfile_close(&output->file);
    upload_close(output->upload);
    buffer_free(output->memory, 2 * BUFFER_BYTES);
    buffer_free(output->sealed, SEALED_BYTES);
    explicit_bzero(output->key, sizeof output->key);
    free(output);
}

static bool write_failed(const struct output *output, struct error *error)
{
    const char *advice = "";

    if (errno == EPIPE)
        advice = "; whatever was reading it has stopped";
    else if (errno == EFBIG)
        advice =
            "; " SIZE_LIMIT_CAUSE ", so write the image elsewhere, or in pieces: nsclone snapshot SOURCE - | "
            "split -b 4000M - PREFIX";
    else if (errno == ENOSPC || errno == EDQUOT)
        advice = "; make room, or write the image elsewhere";
    return fail(error, NSCLONE_FAILED, "cannot write %s at byte %" PRIu64 ": %m%s", output->name,
                output->written, advice);
}

static bool write_all(struct output *output, const uint8_t *bytes, size_t total, struct error *error)
{
    if (output->sealed != NULL || output->upload != NULL)
        file_checksums_add(&output->checksums, bytes, total);
    if (output->upload != NULL) {
        output->written += total;
        return upload_write(output->upload, bytes, total, error);
    }
    if (output->byte_stream != NULL) {
        output->written += total;
        return output->byte_stream->write(output->byte_stream, bytes, total, error);
    }
    for (size_t done = 0; done < total;) {
        ssize_t put = 0;

        if (S_ISSOCK(output->mode))
            put = send(output->fd, bytes + done, total - done, MSG_DONTWAIT | MSG_NOSIGNAL);
        else
            put = write(output->fd, bytes + done, total - done);

        if (put > 0) {
            done += (size_t)put;
            output->written += (uint64_t)put;
        } else if (put == 0 || errno == EAGAIN) {
            if (!task_poll(output->task, output->fd, POLLOUT, error))
                return false;
        } else if (errno == EINVAL && output->direct && set_direct(output->fd, false)) {
            output->direct = false;
        } else if (errno != EINTR) {
            return write_failed(output, error);
        }
        if (!task_tick(output->task, error))
            return false;
    }
    return true;
}

/* O_DIRECT takes only whole pages, so the last partial page goes through the page cache. Padding that page
 * would need ftruncate, which some remote file systems lack. */
static bool write_last(struct output *output, const uint8_t *bytes, size_t count, struct error *error)
{
    const size_t whole = align_down(count, PAGE_BYTES);

    if (!write_all(output, bytes, whole, error))
        return false;
    if (output->direct && !set_direct(output->fd, false))
        return write_failed(output, error);
    output->direct = false;
    if (!write_all(output, bytes + whole, count - whole, error))
        return false;
    if (output->upload != NULL)
        return upload_finish(output->upload, error);
    if (!early_sync_finish(&output->early_sync, output->task, error))
        return false;
    return newfile_seal(&output->file, error);
}

static bool write_pending(void *context, struct error *error)
{
    struct output *output = context;
    struct chunks pending = output->pending;
    uint8_t *bytes = pending.plain;
    size_t count = pending.plain_bytes;

    if (output->sealed != NULL) {
        pending.sealed = output->sealed + output->sealed_bytes;
        bytes = output->sealed;
        count = output->sealed_bytes + sealed_length(pending.plain_bytes);
        if (!chunks_seal(output->task, pending, error))
            return false;
    }
    if (pending.ends && !output->is_pipe)
        return write_last(output, bytes, count, error);

    /* A file gets whole pages. Only encryption leaves a rest, which goes out with the next buffer. */
    output->sealed_bytes = output->is_pipe ? 0 : count % PAGE_BYTES;
    if (!write_all(output, bytes, count - output->sealed_bytes, error))
        return false;
    memmove(bytes, bytes + count - output->sealed_bytes, output->sealed_bytes);
    return true;
}

/* Writes the buffer out. A file is written in the background; a pipe at once, since it is a second buffer
 * already. */
static bool drain(struct output *output, bool ends, struct error *error)
{
    const bool was_idle = !background_is_busy(&output->writing);

    if (!background_wait(&output->writing, output->task, error))
        return false;
    if (was_idle && !ends && !early_sync_offer(&output->early_sync, output->task, output->written, error))
        return false;
    output->pending = (struct chunks){output->key,  (output->position - output->used) / CHUNK_BYTES,
                                      ends,         output->buffer,
                                      output->used, NULL};
    output->used = 0;
    if (output->is_pipe || ends)
        return write_pending(output, error);

    output->buffer = output->memory + (output->buffer == output->memory ? BUFFER_BYTES : 0);
    background_start(&output->writing, write_pending, output);
    return true;
}

/* A full buffer is written only when another byte comes, because age encrypts the last chunk differently. */
bool output_write(struct output *output, const uint8_t *bytes, size_t count, struct error *error)
{
    const size_t capacity = output->is_pipe && output->sealed == NULL ? PIPE_BUFFER_BYTES : BUFFER_BYTES;

    while (count > 0) {
        if (output->used == capacity && !drain(output, false, error))
            return false;

        const size_t piece = min_u64(count, capacity - output->used);

        take_bytes(&bytes, output->buffer + output->used, piece);
        output->used += piece;
        output->position += piece;
        count -= piece;
    }
    return true;
}

uint64_t output_position(const struct output *output)
{
    return output->position;
}

bool output_flush(struct output *output, struct error *error)
{
    if (output->byte_stream == NULL)
        return true;
    return drain(output, false, error);
}

bool output_finish(struct output *output, uint64_t *size, struct error *error)
{
    if (!drain(output, true, error))
        return false;
    *size = output->written;
    return true;
}

struct file_checksums output_checksums(const struct output *output)
{
    return output->checksums;
}

const char *output_unpublished_path(const struct output *output)
{
    return output->upload != NULL ? upload_temporary_name(output->upload) : output->file.temporary;
}

bool output_publish(struct output *output, struct error *error)
{
    if (output->upload != NULL)
        return upload_publish(output->upload, output->replace, error);
    if (!output->is_pipe)
        return newfile_publish(&output->file, output->replace, error);
    if (S_ISREG(output->mode) && fsync(output->fd) != 0)
        return fail(error, NSCLONE_FAILED, "%s: sync failed: %m", output->name);
    return true;
}
