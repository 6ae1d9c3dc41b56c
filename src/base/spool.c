#include "base/spool.h"

#include "base/scratch.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static bool overflow_failed(struct error *error)
{
    return fail(error, NSCLONE_FAILED, "cannot keep the list of extents in a temporary file: %m; set TMPDIR");
}

/* A restore must work where nothing but its target is writable, as in an initramfs. */
static FILE *open_overflow(void)
{
    FILE *file = scratch_open();

    if (file != NULL)
        return file;

    const int fd = memfd_create("nsclone-extents", MFD_CLOEXEC);

    if (fd < 0)
        return NULL;
    file = fdopen(fd, "w+");
    if (file == NULL)
        close(fd);
    return file;
}

bool spool_add(struct spool *spool, struct span span, struct error *error)
{
    struct span *last = spool->count > 0 ? &spool->newest[spool->count - 1] : NULL;

    if (last != NULL && last->end == span.start && last->kind == span.kind) {
        last->end = span.end;
        return true;
    }
    if (spool->count == COUNT_OF(spool->newest)) {
        if (spool->overflow == NULL)
            spool->overflow = open_overflow();
        if (spool->overflow == NULL || fwrite(spool->newest, sizeof spool->newest, 1, spool->overflow) != 1 ||
            fflush(spool->overflow) != 0)
            return overflow_failed(error);
        spool->count = 0;
    }
    spool->newest[spool->count++] = span;
    return true;
}

bool spool_next(struct spool *spool, struct span *span, struct error *error)
{
    if (spool->overflow != NULL) {
        if (!spool->reading && fseek(spool->overflow, 0, SEEK_SET) != 0)
            return overflow_failed(error);
        spool->reading = true;
        if (fread(span, sizeof *span, 1, spool->overflow) == 1)
            return true;
        if (ferror(spool->overflow))
            return overflow_failed(error);
        spool_close(spool);
    }
    *span = spool->read_count < spool->count ? spool->newest[spool->read_count++] : (struct span){0};
    return true;
}

void spool_close(struct spool *spool)
{
    if (spool->overflow != NULL)
        fclose(spool->overflow);
    spool->overflow = NULL;
}

void spool_free(struct spool *spool)
{
    if (spool != NULL)
        spool_close(spool);
    free(spool);
}
