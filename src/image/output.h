/* Where the bytes of an image go: a new file, which may be remote, a pipe or a byte stream. For one thread at
 * a time. */
#pragma once

#include "age/keys.h"
#include "base/byte_stream.h"
#include "base/task.h"
#include "image/file_checksums.h"

struct output;

/* A file that appears under its name only with output_publish. `name` must outlive the output. A remote store
 * may need to know about how many bytes it can be at most. */
struct output *output_to_file(struct task *task, const char *name, bool replace, uint64_t expected_bytes,
                              struct error *error) MUST_CHECK;
/* A FIFO, a character device, or with "-" standard output. */
struct output *output_to_pipe(struct task *task, const char *name, struct error *error) MUST_CHECK;
struct output *output_to_byte_stream(struct task *task, struct byte_stream *byte_stream, const char *name,
                                     struct error *error) MUST_CHECK;

/* Makes the output an age file. Call it before the first write. A byte stream cannot be encrypted, since
 * output_flush would end a chunk early. */
bool output_encrypt(struct output *output, const struct keys *keys, struct error *error) MUST_CHECK;

/* Removes a file that was not published. Accepts NULL. */
void output_close(struct output *output);

bool output_write(struct output *output, const uint8_t *bytes, size_t count, struct error *error) MUST_CHECK;
uint64_t output_position(const struct output *output);

/* Passes the buffered bytes on to a byte stream. Does nothing for other outputs. */
bool output_flush(struct output *output, struct error *error) MUST_CHECK;

/* Writes the last bytes, and sets *size to the total. A file can then be read at output_unpublished_path. */
bool output_finish(struct output *output, uint64_t *size, struct error *error) MUST_CHECK;
const char *output_unpublished_path(const struct output *output);
/* Of a finished file that is encrypted or remote; any other has none. */
struct file_checksums output_checksums(const struct output *output);
/* Gives a new file its name, durably. Syncs a standard output that is a regular file. */
bool output_publish(struct output *output, struct error *error) MUST_CHECK;
