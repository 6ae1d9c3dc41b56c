/* The bytes of an image, decrypted and read ahead, from a file, a pipe or a byte stream. For one thread at a
 * time. */
#pragma once

#include "age/keys.h"
#include "base/byte_stream.h"
#include "base/disk.h"
#include "base/task.h"
#include "store/listing.h"

#include <sys/stat.h>

struct input;
struct deferred_copies;

struct input_settings {
    const struct keys *keys;
    const char *name; /* what errors call the input; NULL for its path */
    bool salvage;     /* give damaged bytes instead of errors; a pipe is saved to a file first */
    bool only_file;   /* refuse a pipe or a device without reading it */
};

/* "-" is standard input, and a path may be remote. The name must outlive the input. */
struct input *input_open(struct task *task, const char *path, struct input_settings settings,
                         struct error *error) MUST_CHECK;
struct input *input_from_byte_stream(struct task *task, struct byte_stream *byte_stream, const char *name,
                                     struct error *error) MUST_CHECK;
void input_close(struct input *input);
DEFINE_CLEANUP(input_close, struct input)

const char *input_name(const struct input *input);
const char *input_path(const struct input *input);
/* All zeros for a remote file. */
const struct stat *input_status(const struct input *input);
/* The file as it was when it was opened. It `exists` only if the input can seek. */
struct stored_file input_file(const struct input *input);
/* Whether its name has since been removed, or given to another file. */
bool input_was_replaced(const struct input *input);
bool input_is_encrypted(const struct input *input);

/* Whether the input was opened for a salvage. Such an input can always seek. */
bool input_is_salvaged(const struct input *input);

/* Limits the memory for reading ahead to about `bytes`. */
void input_limit_read_ahead(struct input *input, uint64_t bytes);
/* BYTES_UNKNOWN for an input that cannot seek. */
uint64_t input_size(const struct input *input);
uint64_t input_position(const struct input *input);
void input_seek(struct input *input, uint64_t position);

/* Reads exactly `bytes`, and reports damage if the image ends first. With `into` NULL, skips the bytes. */
bool input_read(struct input *input, uint8_t *into, uint64_t bytes, struct error *error) MUST_CHECK;
/* The same, but unless `copies` is NULL, the bytes may arrive only with deferred_copies_run (input_window.h).
 */
bool input_read_deferred(struct input *input, uint8_t *into, uint64_t bytes, struct deferred_copies *copies,
                         struct error *error) MUST_CHECK;
/* Shows the next bytes without consuming them: at least `wanted`, unless the input ends first. `wanted` is at
 * most a page. *start is valid until the next read or peek. */
bool input_peek(struct input *input, size_t wanted, const uint8_t **start, size_t *bytes,
                struct error *error) MUST_CHECK;
