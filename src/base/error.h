/* Errors travel upwards as values. A function that takes a `struct error *` fills it in when it fails, and
 * then returns false or NULL. */
#pragma once

#include "base/cleanup.h"

#include <nsclone.h>

#define MUST_CHECK __attribute__((warn_unused_result))
#define PRINTF_LIKE(index) __attribute__((format(printf, index, (index) + 1)))

enum {
    MESSAGE_MAX = 4096
};

/* What code tests, where the status is too coarse. The message is only for people. */
enum error_cause {
    CAUSE_UNSPECIFIED,
    CAUSE_SYSTEM,     /* a system call failed; `errnum` says how */
    CAUSE_NO_KEY,     /* an image is encrypted, and none of the given keys opens it */
    CAUSE_CONNECTION, /* the connection to the other end of a migration has ended */
    CAUSE_REPLACED,   /* an image was replaced or removed while it was read, as merging does */
    CAUSE_MISFIT,     /* what --fit had planned proves wrong at the end, so that resuming would not help */
    CAUSE_DOUBT,      /* the metadata of a file system or a pool cannot be trusted, so more is read */
};

struct error {
    enum nsclone_status status;
    enum error_cause cause;
    int errnum; /* 0 unless the cause is CAUSE_SYSTEM */
    char message[MESSAGE_MAX];
};

/* A `format` that quotes errno with %m makes the cause CAUSE_SYSTEM. */
void error_set(struct error *error, enum nsclone_status status, const char *format, ...) PRINTF_LIKE(3);
void error_append(struct error *error, const char *format, ...) PRINTF_LIKE(2);

/* Sets the error and gives false, for `return fail(error, ...)`. */
#define fail(...) (error_set(__VA_ARGS__), false)
#define fail_because(error, why, ...) (error_set(error, __VA_ARGS__), (error)->cause = (why), false)
/* The message says what is in doubt, as a clause: "its journal needs replay". */
#define doubt(error, ...) fail_because(error, CAUSE_DOUBT, NSCLONE_FAILED, __VA_ARGS__)

/* Whether the error, if it came from reading an image, shows that image to be damaged. That includes an I/O
 * error, with which btrfs and ZFS also answer a failed checksum of their own. */
bool may_mean_damage(const struct error *error);

/* Zeroed memory, for free(). */
void *allocate(size_t count, size_t size, struct error *error) MUST_CHECK;
/* Adds a zeroed element to an array that starts as NULL and grows only this way. `array` is the address of
 * its pointer. Gives the new element. */
void *array_append(void *array, size_t *count, size_t size, struct error *error) MUST_CHECK;
#define APPEND(array, count, error) \
    ((__typeof__(array))array_append(&(array), &(count), sizeof *(array), error))
