#include "base/error.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void error_set(struct error *error, enum nsclone_status status, const char *format, ...)
{
    va_list arguments;

    error->status = status;
    error->cause = strstr(format, "%m") != NULL ? CAUSE_SYSTEM : CAUSE_UNSPECIFIED;
    error->errnum = error->cause == CAUSE_SYSTEM ? errno : 0;
    va_start(arguments, format);
    vsnprintf(error->message, sizeof error->message, format, arguments);
    va_end(arguments);
}

void error_append(struct error *error, const char *format, ...)
{
    const size_t used = strlen(error->message);
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(error->message + used, sizeof error->message - used, format, arguments);
    va_end(arguments);
}

bool may_mean_damage(const struct error *error)
{
    return error->status == NSCLONE_DAMAGED || error->errnum == EIO || error->errnum == EBADMSG ||
           error->errnum == EUCLEAN;
}

void *allocate(size_t count, size_t size, struct error *error)
{
    void *memory = calloc(count, size);

    if (memory == NULL)
        error_set(error, NSCLONE_FAILED, "out of memory");
    return memory;
}

/* The capacity is the count, rounded up to a power of two. */
void *array_append(void *array, size_t *count, size_t size, struct error *error)
{
    uint8_t *elements = NULL;

    memcpy(&elements, array, sizeof elements);
    if ((*count & (*count - 1)) == 0) {
        elements = reallocarray(elements, *count == 0 ? 1 : 2 * *count, size);
        if (elements == NULL) {
            error_set(error, NSCLONE_FAILED, "out of memory");
            return NULL;
        }
        memcpy(array, &elements, sizeof elements);
    }
    return memset(elements + (*count)++ * size, 0, size);
}
