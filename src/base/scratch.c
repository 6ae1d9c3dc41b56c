#include "base/scratch.h"

#include "base/units.h"

#include <fcntl.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static const char *const defaults[] = {"/var/tmp", "/tmp", "/dev/shm", "/run"};
static atomic_uint avoiding_jobs[COUNT_OF(defaults)];

const char *scratch_directory(void)
{
    const char *directory = secure_getenv("TMPDIR");

    if (directory != NULL && directory[0] != '\0')
        return directory;
    for (size_t i = 0; i < COUNT_OF(defaults); i++) {
        if (avoiding_jobs[i] == 0 && faccessat(AT_FDCWD, defaults[i], W_OK, AT_EACCESS) == 0)
            return defaults[i];
    }
    return defaults[0];
}

uint32_t scratch_avoid(bool (*is_unfit)(const void *context, const char *directory), const void *context)
{
    uint32_t avoided = 0;

    for (size_t i = 0; i < COUNT_OF(defaults); i++) {
        if (is_unfit(context, defaults[i])) {
            avoided |= UINT32_C(1) << i;
            avoiding_jobs[i]++;
        }
    }
    return avoided;
}

void scratch_release(uint32_t avoided)
{
    for (size_t i = 0; i < COUNT_OF(defaults); i++)
        avoiding_jobs[i] -= avoided >> i & 1;
}

FILE *scratch_open(void)
{
    char path[PATH_MAX];

    snprintf(path, sizeof path, "%s/nsclone-XXXXXX", scratch_directory());

    const int fd = mkostemp(path, O_CLOEXEC);
    if (fd < 0)
        return NULL;
    unlink(path);

    FILE *file = fdopen(fd, "w+");
    if (file == NULL)
        close(fd);
    return file;
}

FILE *scratch_open_anywhere(void)
{
    FILE *file = scratch_open();

    if (file != NULL)
        return file;

    const int fd = memfd_create("nsclone", MFD_CLOEXEC);

    if (fd < 0)
        return NULL;
    file = fdopen(fd, "w+");
    if (file == NULL)
        close(fd);
    return file;
}
