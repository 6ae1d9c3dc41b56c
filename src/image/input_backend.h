/* What an input reads from: a file, which may be remote, a pipe or a byte stream, decrypted if it is an age
 * file. For one thread at a time. */
#pragma once

#include "age/keys.h"
#include "base/byte_stream.h"
#include "base/disk.h"
#include "base/task.h"
#include "store/download.h"

#include <sys/stat.h>

/* Memory for I/O. Starts zeroed. */
struct growing_buffer {
    uint8_t *bytes;
    size_t capacity;
};

/* Replaces the memory if it is too small. The contents are then lost. */
bool buffer_reserve(struct growing_buffer *buffer, size_t bytes, struct error *error) MUST_CHECK;

struct input_backend {
    struct task *task;
    const char *name;
    struct byte_stream *byte_stream;
    struct download *download;
    int fd;
    struct stat status;      /* all zeros for a remote file */
    struct stored_file file; /* `exists` only for a regular file or a remote one */
    bool direct;             /* O_DIRECT is on */
    uint64_t origin;         /* where the image, or its encrypted form, starts in the file */
    uint64_t size;           /* of the image; BYTES_UNKNOWN unless it is a file */
    uint64_t alignment;      /* that backend_read_at needs: a page, or an age chunk */

    bool only_file;
    bool encrypted;
    bool salvage; /* give zeros for unreadable pages, and chunks that fail authentication as they are */
    uint8_t key[KEY_BYTES];
    struct growing_buffer raw; /* bytes as they were read, before decryption */
    size_t buffered;           /* how many bytes fill_raw has left in `raw` */
    bool ended;
    uint64_t chunk; /* the number of a pipe's next age chunk */
};

/* The caller sets `task`, `name`, `salvage` and `only_file` first. "-" is standard input. Close the backend
 * even if this fails. */
bool backend_open(struct input_backend *backend, const struct keys *keys, const char *path,
                  struct error *error) MUST_CHECK;
void backend_close(struct input_backend *backend);

/* Reads from a file. `start` and `bytes` are multiples of `alignment`. *got is less than `bytes` at the end
 * of the image, or before a chunk that fails authentication, which sets *auth_failed. */
bool backend_read_at(struct input_backend *backend, uint64_t start, uint8_t *into, size_t bytes, size_t *got,
                     bool *auth_failed, struct error *error) MUST_CHECK;

#define BACKEND_READ_BYTES_MIN (128 * KIB) /* two age chunks */

/* Reads from a pipe or a byte stream. `capacity` is at least BACKEND_READ_BYTES_MIN. *got is 0 at the end. */
bool backend_read_next(struct input_backend *backend, uint8_t *into, size_t capacity, size_t *got,
                       struct error *error) MUST_CHECK;

/* Sets the error for a chunk that fails authentication, and returns false. */
bool backend_auth_error(const struct input_backend *backend, uint64_t position, struct error *error);
