/* A program as it was built against the header of 1.0. Its options end where readable memory does.
 *
 *   usage: released_caller DISK   writes the files image and copy */
#include "1.0/nsclone.h"

#include <err.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static struct nsclone_report *report;

static void expect(enum nsclone_status got, enum nsclone_status wanted)
{
    if (got != wanted)
        errx(1, "status %d, not %d: %s", got, wanted, nsclone_report_error(report));
    nsclone_report_free(report);
}

static const struct nsclone_options *at_the_edge(struct nsclone_options options)
{
    const size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *memory = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (memory == MAP_FAILED || mprotect(memory + page, page, PROT_NONE) != 0)
        err(1, "mmap");
    return memcpy(memory + page - options.size, &options, options.size);
}

static void count_warning(void *count, enum nsclone_note kind, const char *text)
{
    (void)text;
    *(int *)count += kind == NSCLONE_NOTE_WARNING;
}

int main(int argc, char **argv)
{
    struct nsclone_options options = NSCLONE_OPTIONS_INIT;
    int warnings = 0;

    if (argc != 2)
        errx(2, "usage: released_caller DISK");
    options.flags = NSCLONE_FORCE | NSCLONE_PACKED | NSCLONE_VERIFY;
    options.level = 3;
    options.context = &warnings;
    options.note = count_warning;
    expect(nsclone_snapshot(argv[1], "image", at_the_edge(options), &report), NSCLONE_OK);
    expect(nsclone_verify("image", argv[1], at_the_edge(options), &report), NSCLONE_OK);
    expect(nsclone_restore("image", "copy", at_the_edge(options), &report), NSCLONE_OK);

    expect(nsclone_backup(argv[1], "folder", at_the_edge(options), &report), NSCLONE_OK);
    if (warnings != 1)
        errx(1, "%d warnings, where a new folder deserves one", warnings);

    options.flags = NSCLONE_FORCE | NSCLONE_DRY_RUN;
    expect(nsclone_flatten("image", "copy", at_the_edge(options), &report), NSCLONE_USAGE);
    return 0;
}
