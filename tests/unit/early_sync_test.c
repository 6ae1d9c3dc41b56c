/* Linux reports lost writes to only one sync. If that is an early one, the final sync succeeds, and the job
 * must fail all the same. */
#include "support.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>

#define DISK_BYTES (32 * MIB)
#define SLOWLY OPTIONS(.level = NSCLONE_LEVEL_NONE, .io = NSCLONE_IO_SYNC)

static pthread_t caller;
static atomic_int early_syncs;

int __real_fsync(int fd);
ssize_t __real_pread64(int fd, void *into, size_t bytes, off_t offset);

/* A slow source leaves the disk idle. */
ssize_t __wrap_pread64(int fd, void *into, size_t bytes, off_t offset)
{
    usleep(10000);
    return __real_pread64(fd, into, bytes, offset);
}

/* The failure comes late, when the job has nothing else left to do. */
int __wrap_fsync(int fd)
{
    if (pthread_equal(pthread_self(), caller))
        return __real_fsync(fd);
    early_syncs++;
    usleep(400000);
    errno = EIO;
    return -1;
}

static int make_disk(void **state)
{
    uint8_t *disk = malloc(DISK_BYTES);

    (void)state;
    caller = pthread_self();
    fill_noise(disk, DISK_BYTES, 1);
    write_file("disk", disk, DISK_BYTES);
    free(disk);
    return 0;
}

/* An early sync needs a moment in which the disk is idle, which a busy machine may not have in every run. */
static void expect_failure(enum nsclone_status (*job)(const char *, const char *,
                                                      const struct nsclone_options *,
                                                      struct nsclone_report **))
{
    struct nsclone_report *report = NULL;
    enum nsclone_status status = NSCLONE_OK;

    early_syncs = 0;
    for (int run = 0; run < 20 && early_syncs == 0; run++) {
        unlink("output");
        nsclone_report_free(report);
        status = job("disk", "output", SLOWLY, &report);
    }
    assert_true(early_syncs > 0);
    assert_int_equal(status, NSCLONE_FAILED);
    assert_non_null(strstr(nsclone_report_error(report), "sync failed"));
    assert_int_not_equal(access("output", F_OK), 0);
    nsclone_report_free(report);
}

static void an_image_fails_with_its_early_sync(void **state)
{
    (void)state;
    expect_failure(nsclone_snapshot);
}

static void a_target_fails_with_its_early_sync(void **state)
{
    (void)state;
    expect_failure(nsclone_migrate);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(an_image_fails_with_its_early_sync),
                                       cmocka_unit_test(a_target_fails_with_its_early_sync)};

    return run_cases(tests, COUNT_OF(tests), make_disk, argc, argv);
}
