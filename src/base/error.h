/* Errors travel upwards as values. A function that takes a `struct error *` returns false (or NULL) after it
 * has filled it in. */
#pragma once

#include <nsclone.h>

#define MUST_CHECK __attribute__((warn_unused_result))
#define PRINTF_LIKE(index) __attribute__((format(printf, index, (index) + 1)))

enum {
    MESSAGE_MAX = 4096
};

struct error {
    enum nsclone_status status;
    int cause; /* the errno that the message quotes with %m, or 0 */
    char message[MESSAGE_MAX];
};

/* `format` may use %m for errno. */
void error_set(struct error *error, enum nsclone_status status, const char *format, ...) PRINTF_LIKE(3);
void error_append(struct error *error, const char *format, ...) PRINTF_LIKE(2);

/* Sets the error and gives false, for `return fail(error, ...)`. */
#define fail(...) (error_set(__VA_ARGS__), false)

/* Zeroed memory, for free(). */
void *allocate(size_t count, size_t size, struct error *error) MUST_CHECK;
