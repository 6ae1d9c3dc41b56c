/* A remote file that appears under its name only when it is complete. When its input ends, rclone stores
 * whatever it has got, even if this process was killed. So the upload goes to a temporary name. */
#pragma once

#include "base/task.h"

struct upload;

/* `name` must outlive the upload. `expected_bytes` is about the most that will be written. */
struct upload *upload_start(struct task *task, const char *name, uint64_t expected_bytes,
                            struct error *error) MUST_CHECK;

bool upload_write(struct upload *upload, const uint8_t *bytes, size_t count, struct error *error) MUST_CHECK;

/* Waits until the store has all bytes. They can then be read at upload_temporary_name. */
bool upload_finish(struct upload *upload, struct error *error) MUST_CHECK;
const char *upload_temporary_name(const struct upload *upload);

/* Gives the file its name. Without `replace`, fails if the name is taken. */
bool upload_publish(struct upload *upload, bool replace, struct error *error) MUST_CHECK;

/* Removes the file unless it was published. Accepts NULL. */
void upload_close(struct upload *upload);
