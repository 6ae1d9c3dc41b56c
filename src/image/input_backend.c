#include "image/input_backend.h"

#include "age/cipher.h"
#include "age/envelope.h"
#include "base/bytes.h"
#include "base/newfile.h"
#include "base/scratch.h"
#include "image/format.h"
#include "store/store.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <unistd.h>

#define PIPE_BUFFER_BYTES (2 * MIB)

bool buffer_reserve(struct growing_buffer *buffer, size_t bytes, struct error *error)
{
    if (buffer->bytes != NULL && buffer->capacity >= bytes)
        return true;

    /* A direct read into a huge page is one segment instead of hundreds, and can be several times as fast. */
    if (bytes >= HUGE_PAGE_BYTES / 2)
        bytes = max_u64(bytes, HUGE_PAGE_BYTES);
    buffer_free(buffer->bytes, buffer->capacity);
    *buffer = (struct growing_buffer){buffer_new_inherited(bytes, error), bytes};
    return buffer->bytes != NULL;
}

bool backend_auth_error(const struct input_backend *backend, uint64_t position, struct error *error)
{
    return fail(error, NSCLONE_DAMAGED,
                "%s is damaged or cut short: the key fits, but the encrypted chunk at byte %" PRIu64
                " is not authentic; use another copy of the image",
                backend->name, align_down(position, CHUNK_BYTES));
}

/* Stops early only at the end of the file. After an I/O error, a salvage retries page by page and takes zeros
 * for each page that fails. */
static bool read_at(struct input_backend *backend, uint64_t position, uint8_t *into, size_t bytes,
                    size_t *got, struct error *error)
{
    bool page_by_page = false;

    if (backend->download != NULL) {
        *got = min_u64(bytes, backend->file.bytes - min_u64(position, backend->file.bytes));
        return *got == 0 || download_read(backend->download, position, into, *got, error);
    }

    for (*got = 0; *got < bytes && position + *got < backend->file.bytes;) {
        const size_t wanted = page_by_page ? min_u64(PAGE_BYTES, bytes - *got) : bytes - *got;
        const ssize_t count = pread(backend->fd, into + *got, wanted, (off_t)(position + *got));

        if (count < 0 && errno == EIO && backend->salvage) {
            memset(into + *got, 0, wanted);
            *got += page_by_page ? min_u64(wanted, backend->file.bytes - position - *got) : 0;
            page_by_page = true;
            continue;
        }

        if (count == 0)
            break;
        if (count > 0)
            *got += (size_t)count;
        else if (errno == EINVAL && backend->direct && set_direct(backend->fd, false))
            backend->direct = false;
        else if (errno != EINTR)
            return fail(error, NSCLONE_FAILED, "cannot read %s at byte %" PRIu64 ": %m", backend->name,
                        position + *got);
    }
    return true;
}

static bool read_some(struct input_backend *backend, uint8_t *into, size_t capacity, size_t *got,
                      struct error *error)
{
    ssize_t count = -1;

    if (backend->byte_stream != NULL)
        return backend->byte_stream->read(backend->byte_stream, into, capacity, got, error);
    while (count < 0 && !backend->ended) {
        if (!task_poll(backend->task, backend->fd, POLLIN, error))
            return false;
        count = read(backend->fd, into, capacity);
        if (count < 0 && errno != EINTR && errno != EAGAIN)
            return fail(error, NSCLONE_FAILED, "cannot read %s: %m", backend->name);
    }
    backend->ended = count <= 0;
    *got = backend->ended ? 0 : (size_t)count;
    return true;
}

/* Reads until `raw` holds at least `bytes`, or the input ends. A file is read from its start each time. */
static bool fill_raw(struct input_backend *backend, size_t bytes, struct error *error)
{
    if (backend->size != BYTES_UNKNOWN) {
        bytes = align_up(bytes, PAGE_BYTES);
        if (!buffer_reserve(&backend->raw, bytes, error) ||
            !read_at(backend, backend->origin, backend->raw.bytes, bytes, &backend->buffered, error))
            return false;
        backend->ended = backend->buffered < bytes;
        return true;
    }
    if (!buffer_reserve(&backend->raw, PIPE_BUFFER_BYTES, error))
        return false;
    for (size_t got = 0; backend->buffered < bytes && !backend->ended; backend->buffered += got) {
        if (!read_some(backend, backend->raw.bytes + backend->buffered, PIPE_BUFFER_BYTES - backend->buffered,
                       &got, error))
            return false;
    }
    return true;
}

static void consume_raw(struct input_backend *backend, size_t bytes)
{
    backend->buffered -= bytes;
    memmove(backend->raw.bytes, backend->raw.bytes + bytes, backend->buffered);
}

/* If the input is an age file, gets its key and moves past its age header. */
static bool open_encryption(struct input_backend *backend, const struct keys *keys, struct error *error)
{
    if (!fill_raw(backend, strlen(AGE_MAGIC), error))
        return false;
    backend->encrypted = backend->buffered >= strlen(AGE_MAGIC) &&
                         memcmp(backend->raw.bytes, AGE_MAGIC, strlen(AGE_MAGIC)) == 0;
    if (!backend->encrypted)
        return true;

    size_t length = envelope_length(backend->raw.bytes, backend->buffered);

    while (length == 0) {
        if (backend->ended || backend->buffered >= ENVELOPE_BYTES_MAX)
            return fail(error, NSCLONE_DAMAGED, "%s is damaged or cut short: its age header has no end",
                        backend->name);
        if (!fill_raw(backend, backend->buffered + 1, error))
            return false;
        length = envelope_length(backend->raw.bytes, backend->buffered);
    }
    if (!envelope_open(keys, backend->name, backend->raw.bytes, length, backend->key, error))
        return false;
    consume_raw(backend, length);
    if (backend->size == BYTES_UNKNOWN)
        return true;

    const uint64_t payload_bytes = backend->size - min_u64(length, backend->size);

    backend->origin += length;
    backend->size = plain_length(payload_bytes);
    backend->alignment = CHUNK_BYTES;
    if (!backend->salvage && (backend->size == 0 || sealed_length(backend->size) != payload_bytes))
        return backend_auth_error(backend, backend->size, error);
    return true;
}

static bool saving_failed(const struct input_backend *backend, struct error *error)
{
    return fail(error, NSCLONE_FAILED, "cannot keep %s in a temporary file: %m; set TMPDIR", backend->name);
}

/* A salvage reads out of order, so it first saves what comes from a pipe, still encrypted. */
static bool save_to_temporary_file(struct input_backend *backend, struct error *error)
{
    CLEANUP(fclosep) FILE *file = scratch_open();

    if (file == NULL)
        return saving_failed(backend, error);
    for (; !backend->ended; backend->buffered = 0) {
        if (!fill_raw(backend, 1, error))
            return false;
        if (fwrite(backend->raw.bytes, 1, backend->buffered, file) != backend->buffered)
            return saving_failed(backend, error);
    }
    if (fseek(file, 0, SEEK_SET) != 0 || dup3(fileno(file), backend->fd, O_CLOEXEC) < 0 ||
        fstat(backend->fd, &backend->status) != 0)
        return saving_failed(backend, error);
    return true;
}

static bool open_remote(struct input_backend *backend, const struct keys *keys, const char *path,
                        struct error *error)
{
    backend->download = download_open(backend->task, path, backend->name, &backend->file, error);
    if (backend->download == NULL)
        return false;
    backend->size = backend->file.bytes;
    return open_encryption(backend, keys, error);
}

bool backend_open(struct input_backend *backend, const struct keys *keys, const char *path,
                  struct error *error)
{
    const bool is_stdin = strcmp(path, "-") == 0;

    backend->size = BYTES_UNKNOWN;
    backend->alignment = PAGE_BYTES;
    if (name_is_remote(path))
        return open_remote(backend, keys, path, error);
    if (is_stdin)
        backend->fd = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0);
    else
        backend->fd = store_open_locally(path);
    if (backend->fd < 0 || fstat(backend->fd, &backend->status) != 0)
        return fail(error, NSCLONE_REFUSED, "cannot open %s: %m", backend->name);
    if (S_ISDIR(backend->status.st_mode))
        return fail(error, NSCLONE_REFUSED,
                    "%s is a directory, not an image; `nsclone list` shows the images in one", backend->name);
    if (backend->only_file && !S_ISREG(backend->status.st_mode))
        return fail(error, NSCLONE_REFUSED, "%s is not a file", backend->name);
    if (isatty(backend->fd))
        return fail(error, NSCLONE_USAGE, "%s is a terminal; give an image, or pipe one in", backend->name);
    if (S_ISFIFO(backend->status.st_mode))
        fcntl(backend->fd, F_SETPIPE_SZ, (int)MIB);
    if (backend->salvage && !S_ISREG(backend->status.st_mode) && !save_to_temporary_file(backend, error))
        return false;

    if (S_ISREG(backend->status.st_mode)) {
        const off_t origin = lseek(backend->fd, 0, SEEK_CUR);

        backend->file = stored_file_of(&backend->status);
        backend->origin = origin > 0 ? (uint64_t)origin : 0;
        backend->size = max_u64(backend->file.bytes, backend->origin) - backend->origin;
        /* The flags of standard input are shared with other programs. */
        if (!is_stdin)
            backend->direct = set_direct(backend->fd, true);
    }
    return open_encryption(backend, keys, error);
}

void backend_close(struct input_backend *backend)
{
    download_close(backend->download);
    closep(&backend->fd);
    buffer_free(backend->raw.bytes, backend->raw.capacity);
    explicit_bzero(backend->key, sizeof backend->key);
}

/* Whether the last chunk of these bytes holds the tag of a trailer or of a spare header. */
static bool ends_as_image(const uint8_t *plain, size_t bytes)
{
    const size_t last = align_down(bytes - 1, CHUNK_BYTES);

    return memmem(plain + last, bytes - last, TAG_TRAILER, 4) != NULL ||
           memmem(plain + last, bytes - last, TAG_SPARE_HEADER, 4) != NULL;
}

bool backend_read_at(struct input_backend *backend, uint64_t start, uint8_t *into, size_t bytes, size_t *got,
                     bool *auth_failed, struct error *error)
{
    *auth_failed = false;
    if (!backend->encrypted)
        return read_at(backend, backend->origin + start, into, bytes, got, error);

    const size_t plain_bytes = min_u64(bytes, backend->size - min_u64(start, backend->size));
    const uint64_t position = backend->origin + sealed_length(start);
    const size_t lead = position % PAGE_BYTES;
    const size_t raw_bytes = align_up(lead + sealed_length(plain_bytes), PAGE_BYTES);

    if (!buffer_reserve(&backend->raw, sealed_length(bytes) + 2 * PAGE_BYTES, error) ||
        !read_at(backend, position - lead, backend->raw.bytes, raw_bytes, got, error))
        return false;

    struct chunks chunks = {backend->key, start / CHUNK_BYTES, start + plain_bytes == backend->size,
                            into,         plain_bytes,         backend->raw.bytes + lead};

    if (!chunks_open(backend->task, chunks, got, error))
        return false;
    /* A truncated file ends with a chunk that was not encrypted as the last one. Decrypted as the last, that
     * chunk gives noise, so a salvage tries again. */
    if (backend->salvage && chunks.ends && *got < plain_bytes && !ends_as_image(into, plain_bytes)) {
        chunks.ends = false;
        if (!chunks_open(backend->task, chunks, got, error))
            return false;
    }
    if (backend->salvage)
        *got = plain_bytes;
    *auth_failed = *got < plain_bytes;
    return true;
}

/* A chunk is decrypted only when one more byte, or the end of the input, has shown whether it is the last. */
static bool decrypt_next(struct input_backend *backend, uint8_t *into, size_t capacity, size_t *got,
                         struct error *error)
{
    if (!fill_raw(backend, SEALED_CHUNK_BYTES + 1, error))
        return false;

    const bool ends = backend->buffered <= SEALED_CHUNK_BYTES;
    const size_t count =
        ends ? 1 : min_u64((backend->buffered - 1) / SEALED_CHUNK_BYTES, capacity / CHUNK_BYTES);
    const size_t sealed_bytes = min_u64(count * SEALED_CHUNK_BYTES, backend->buffered);
    const struct chunks chunks = {backend->key,      backend->chunk, ends, into, plain_length(sealed_bytes),
                                  backend->raw.bytes};

    if (!chunks_open(backend->task, chunks, got, error))
        return false;
    if (*got < chunks.plain_bytes || (*got == 0 && (sealed_bytes > 0 || backend->chunk == 0)))
        return backend_auth_error(backend, backend->chunk * CHUNK_BYTES + *got, error);
    backend->chunk += count;
    consume_raw(backend, sealed_bytes);
    return true;
}

bool backend_read_next(struct input_backend *backend, uint8_t *into, size_t capacity, size_t *got,
                       struct error *error)
{
    if (backend->encrypted)
        return decrypt_next(backend, into, capacity, got, error);
    if (backend->buffered == 0)
        return read_some(backend, into, capacity, got, error);

    *got = min_u64(backend->buffered, capacity);
    memcpy(into, backend->raw.bytes, *got);
    consume_raw(backend, *got);
    return true;
}
