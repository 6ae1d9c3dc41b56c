/* Fails the Nth transfer, sync, allocation and NVMe command of each job, for every N: once, for good, and
 * short. Without LONG, only syncs fail for good. The linker puts the functions below between the library and
 * the system. */
#include "support.h"

#include "base/ring.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>

enum fault_kind {
    TRANSFER,
    SYNC,
    ALLOCATION,
    COMMAND,
    FAULT_KINDS
};
enum fault_mode {
    ONCE,
    FOR_GOOD,
    SHORT,
    FAULT_MODES
};

enum {
    HANG_SECONDS = 60,
    INTERNAL_ERROR = 0x4006,
    DISK_BYTES = 300000
};

static struct fault {
    enum fault_kind kind;
    enum fault_mode mode;
    int number;
} fault;

static atomic_bool armed;
static atomic_int calls;
static _Thread_local bool in_model;

static bool strikes(enum fault_kind kind)
{
    if (!armed || in_model || kind != fault.kind)
        return false;

    const int number = calls++;

    if (number < fault.number || (number > fault.number && fault.mode == ONCE))
        return false;
    errno = kind == ALLOCATION ? ENOMEM : EIO;
    return true;
}

/* Returns whether the transfer is to fail. It stays on pages, as O_DIRECT needs. */
static bool spoils(size_t *bytes)
{
    if (!strikes(TRANSFER))
        return false;
    if (fault.mode == SHORT && *bytes > PAGE_BYTES)
        *bytes = align_up(*bytes / 2, PAGE_BYTES);
    return fault.mode != SHORT;
}

#define WRAP(type, name, parameters, arguments, fails, failure) \
    type __real_##name parameters;                              \
    type __wrap_##name parameters                               \
    {                                                           \
        return (fails) ? (failure) : __real_##name arguments;   \
    }

/* clang-format off */
WRAP(ssize_t, pread64, (int fd, void *to, size_t n, off_t at), (fd, to, n, at), spoils(&n), -1)
WRAP(ssize_t, pwrite64, (int fd, const void *from, size_t n, off_t at), (fd, from, n, at), spoils(&n), -1)
WRAP(ssize_t, write, (int fd, const void *from, size_t n), (fd, from, n), spoils(&n), -1)
WRAP(ssize_t, writev, (int fd, const struct iovec *v, int n), (fd, v, n), spoils(&(size_t){0}), -1)
WRAP(int, ftruncate64, (int fd, off_t size), (fd, size), spoils(&(size_t){0}), -1)
WRAP(int, fallocate64, (int fd, int mode, off_t at, off_t n), (fd, mode, at, n), spoils(&(size_t){0}), -1)
WRAP(int, fsync, (int fd), (fd), strikes(SYNC), -1)
WRAP(int, fdatasync, (int fd), (fd), strikes(SYNC), -1)
WRAP(int, renameat2, (int a, const char *b, int c, const char *d, unsigned e), (a, b, c, d, e), strikes(SYNC), -1)
WRAP(int, unlinkat, (int fd, const char *name, int flags), (fd, name, flags), strikes(SYNC), -1)
WRAP(void *, malloc, (size_t n), (n), strikes(ALLOCATION), NULL)
WRAP(void *, calloc, (size_t n, size_t each), (n, each), strikes(ALLOCATION), NULL)
WRAP(void *, reallocarray, (void *old, size_t n, size_t each), (old, n, each), strikes(ALLOCATION), NULL)
WRAP(void *, aligned_alloc, (size_t unit, size_t n), (unit, n), strikes(ALLOCATION), NULL)
WRAP(void *, mmap64, (void *a, size_t n, int b, int c, int d, off_t e), (a, n, b, c, d, e), strikes(ALLOCATION), MAP_FAILED)
WRAP(int, pthread_create, (pthread_t *t, const pthread_attr_t *a, void *(*f)(void *), void *p), (t, a, f, p), strikes(ALLOCATION), EAGAIN)
/* clang-format on */

int __real_ring_reap(struct ring *ring, bool wait, void **tag, int32_t *result);

int __wrap_ring_reap(struct ring *ring, bool wait, void **tag, int32_t *result)
{
    const int broken = __real_ring_reap(ring, wait, tag, result);
    size_t bytes = *tag != NULL && *result >= 0 ? (size_t)*result : 0;

    if (*tag != NULL && *result >= 0)
        *result = spoils(&bytes) ? -EIO : (int32_t)bytes;
    return broken;
}

uint16_t __real_emu_admin(struct emu *emu, const uint8_t *entry, void *data, uint32_t bytes,
                          uint32_t *result);

uint16_t __wrap_emu_admin(struct emu *emu, const uint8_t *entry, void *data, uint32_t bytes, uint32_t *result)
{
    if (strikes(COMMAND))
        return INTERNAL_ERROR;
    in_model = true;

    const uint16_t status = __real_emu_admin(emu, entry, data, bytes, result);

    in_model = false;
    return status;
}

uint16_t __real_emu_io(struct emu *emu, const uint8_t *entry, void *data, uint32_t bytes, void *metadata,
                       uint32_t metadata_bytes, uint32_t *result);

uint16_t __wrap_emu_io(struct emu *emu, const uint8_t *entry, void *data, uint32_t bytes, void *metadata,
                       uint32_t metadata_bytes, uint32_t *result)
{
    if (strikes(COMMAND))
        return INTERNAL_ERROR;
    in_model = true;

    const uint16_t status = __real_emu_io(emu, entry, data, bytes, metadata, metadata_bytes, result);

    in_model = false;
    return status;
}

#define PATCHED_AT \
    5000 /* a byte in which "child" differs from "base", in a leaf that is otherwise the same */

struct scenario {
    const char *name;
    void (*prepare)(void);
    enum nsclone_status (*run)(struct nsclone_report **report);
    void (*check)(bool succeeded, const char *error);
    bool strikes_receiver;
};

#define FITTED_BYTES (301 * SECTOR_BYTES)

static uint8_t disk[DISK_BYTES];
static struct drive *source;
static struct drive *target;
static char own_path[PATH_MAX];

/* A pair of keys for this test alone. */
#define RECIPIENT "age1thed9kx2ma2u66055tzuzc7t9n6t78c5az5pa2v02vgjk6pt840shszzsk"
#define IDENTITY "AGE-SECRET-KEY-1J56CPSDKN9UVDUKSV9Q8EX3NUC23570Y477STL2NR3X3WLF389XSU8UWJ2"

#define SLIM(...) OPTIONS(.threads = 1, __VA_ARGS__)

static size_t count_matches(const char *pattern, bool remove)
{
    glob_t matches = {0};

    glob(pattern, GLOB_PERIOD, NULL, &matches);

    const size_t count = matches.gl_pathc;

    for (size_t i = 0; remove && i < count; i++)
        unlink(matches.gl_pathv[i]);
    globfree(&matches);
    return count;
}

static void expect_disk(const char *path)
{
    size_t bytes = 0;
    uint8_t *data = read_file(path, &bytes);

    expect(bytes == DISK_BYTES && memcmp(data, disk, DISK_BYTES) == 0);
    free(data);
}

static void remove_output(void)
{
    unlink("out");
}

static void make_old_output(void)
{
    static uint8_t old[DISK_BYTES];

    memset(old, 'o', sizeof old);
    memcpy(old, disk, LEAF_BYTES + PAGE_BYTES); /* an unchanged leaf, and a patched one */
    write_file("out", old, sizeof old);
}

static enum nsclone_status snapshot_namespace(struct nsclone_report **report)
{
    return nsclone_snapshot(source->name, "out", SLIM(), report);
}

/* It has its name before the folder is synced, so it may be there after a failure, but then it is whole. */
static void check_image(bool succeeded, const char *error)
{
    (void)error;
    if (succeeded || access("out", F_OK) == 0)
        verify("out", source->name, SLIM(), NSCLONE_OK);
}

static enum nsclone_status snapshot_live(struct nsclone_report **report)
{
    return nsclone_snapshot("disk", "out",
                            SLIM(.flags = NSCLONE_LIVE, .on_pause = "true", .parent = "base",
                                 .recipients = (const char *[]){RECIPIENT, NULL}),
                            report);
}

static void check_live_image(bool succeeded, const char *error)
{
    (void)error;
    if (succeeded || access("out", F_OK) == 0)
        verify("out", "disk", SLIM(.identity_files = (const char *[]){"key", NULL}), NSCLONE_OK);
}

static enum nsclone_status restore_chain(struct nsclone_report **report)
{
    return nsclone_restore("child", "out", SLIM(.io = NSCLONE_IO_SYNC), report);
}

static void check_new_file(bool succeeded, const char *error)
{
    (void)error;
    if (succeeded || access("out", F_OK) == 0)
        expect_disk("out");
}

static void make_controller(void)
{
    if (target != NULL)
        drive_free(target);
    target = drive_new("no-deac,size=1M,management");
    assert_true(emu_fill_old(target->emu));
}

static enum nsclone_status restore_namespace(struct nsclone_report **report)
{
    return nsclone_restore("namespace", target->name, SLIM(.flags = NSCLONE_FORCE), report);
}

static void check_namespace(bool succeeded, const char *error)
{
    (void)error;
    emu_power_cut(target->emu);
    if (succeeded)
        expect_copy(source, target);
}

static enum nsclone_status create_namespace(struct nsclone_report **report)
{
    return nsclone_restore("namespace", target->controller, SLIM(.flags = NSCLONE_CREATE), report);
}

static void check_creation(bool succeeded, const char *error)
{
    emu_power_cut(target->emu);
    expect(emu_get_in(target->emu, 1, "allocated_blocks") == drive_get(target, "blocks"));
    if (succeeded)
        expect_copy_in(source, target, 2);
    else
        expect(drive_get(target, "namespaces") == 1 || strstr(error, "delete-ns") != NULL);
}

static enum nsclone_status migrate_and_create(struct nsclone_report **report)
{
    return nsclone_migrate(source->name, target->controller, SLIM(.flags = NSCLONE_CREATE), report);
}

static void refill_from(const char *pattern)
{
    glob_t saved = {0};
    char path[PATH_MAX];

    count_matches("folder/0*", true);
    assert_int_equal(glob(pattern, 0, NULL, &saved), 0);
    for (size_t i = 0; i < saved.gl_pathc; i++) {
        snprintf(path, sizeof path, "folder%s", strchr(saved.gl_pathv[i], '/'));
        assert_int_equal(link(saved.gl_pathv[i], path), 0);
    }
    globfree(&saved);
}

static void refill_folder(void)
{
    refill_from("saved/0*");
}

static enum nsclone_status back_up(struct nsclone_report **report)
{
    return nsclone_backup("disk", "folder", SLIM(.full_every = 2, .keep_last = 1), report);
}

/* It began with a chain of two and a full backup. */
static void check_folder(bool succeeded, const char *error)
{
    glob_t newest = {0};

    (void)error;
    if (glob("folder/00000004*", 0, NULL, &newest) != 0) {
        expect(!succeeded && count_matches("folder/0*", false) == 3);
    } else {
        verify(newest.gl_pathv[0], "disk", SLIM(), NSCLONE_OK);
        expect(count_matches("folder/00000002*", false) <= count_matches("folder/00000001*", false));
    }
    expect(count_matches("folder/.0*", false) == 0);
    verify("folder", NULL, SLIM(), NSCLONE_OK);
    globfree(&newest);
}

static void refill_chain(void)
{
    unlink("folder/.health");
    refill_from("chain/0*");
}

static enum nsclone_status merge_all(struct nsclone_report **report)
{
    return nsclone_prune("folder", SLIM(.flags = NSCLONE_MERGE | NSCLONE_FORCE, .keep_last = 1), report);
}

/* It began with a chain of three. Whatever has failed, the next run completes the merge. */
static void check_merged(const char *wanted)
{
    struct nsclone_report *report = NULL;

    expect(count_matches("folder/.0*", false) == 0);
    verify("folder", NULL, SLIM(), NSCLONE_OK);
    assert_int_equal(merge_all(&report), NSCLONE_OK);
    nsclone_report_free(report);
    expect(count_matches("folder/0*", false) == count_matches(wanted, false));
    unlink("out");
    restore("folder", "out", SLIM(), NSCLONE_OK);
    expect_disk("out");
}

static void check_new_base(bool succeeded, const char *error)
{
    (void)succeeded;
    (void)error;
    check_merged("folder/00000003*-full.zst");
}

/* An image that is no backup needs the full one, so only the incrementals can be merged. */
static void refill_held_chain(void)
{
    refill_chain();
    unlink("folder/holder");
    assert_int_equal(link("chain/holder", "folder/holder"), 0);
}

static void check_new_incremental(bool succeeded, const char *error)
{
    (void)succeeded;
    (void)error;
    check_merged("folder/0000000[13]*");
    unlink("folder/holder");
}

static enum nsclone_status migrate_here(struct nsclone_report **report)
{
    return nsclone_migrate("disk", "out", SLIM(.flags = NSCLONE_FORCE | NSCLONE_DELTA), report);
}

/* This program is its own receiver. */
static enum nsclone_status migrate_there(struct nsclone_report **report)
{
    return nsclone_migrate("disk", "host:out",
                           SLIM(.flags = NSCLONE_FORCE | NSCLONE_DELTA, .rsh = "sh -c 'exec \"$@\"'",
                                .remote_nsclone = own_path),
                           report);
}

static void check_old_file(bool succeeded, const char *error)
{
    (void)error;
    if (succeeded)
        expect_disk("out");
}

static void make_smaller_output(void)
{
    make_old_output();
    assert_int_equal(truncate("out", FITTED_BYTES), 0);
}

static enum nsclone_status restore_and_fit(struct nsclone_report **report)
{
    return nsclone_restore("partitioned", "out", SLIM(.flags = NSCLONE_FORCE | NSCLONE_FIT | NSCLONE_DELTA),
                           report);
}

static void expect_same_files(const char *path, const char *other)
{
    size_t bytes[2];
    uint8_t *contents[] = {read_file(path, &bytes[0]), read_file(other, &bytes[1])};

    expect(bytes[0] == bytes[1] && memcmp(contents[0], contents[1], bytes[0]) == 0);
    free(contents[0]);
    free(contents[1]);
}

static void check_fitted(bool succeeded, const char *error)
{
    (void)error;
    if (succeeded)
        expect_same_files("out", "fitted");
}

static enum nsclone_status restore_partition(struct nsclone_report **report)
{
    return nsclone_restore("partitioned", "out", SLIM(.partition = 1), report);
}

static void check_partition(bool succeeded, const char *error)
{
    (void)error;
    if (succeeded || access("out", F_OK) == 0)
        expect_same_files("out", "partition");
}

/* Returns whether the fault was reached. */
static bool run_with_fault(const struct scenario *scenario)
{
    const size_t descriptors = count_matches("/proc/self/fd/*", false);
    struct nsclone_report *report = NULL;

    context("%s, fault %d of kind %d in mode %d", scenario->name, fault.number, fault.kind, fault.mode);
    scenario->prepare();
    if (scenario->strikes_receiver)
        write_file("fault", &fault, sizeof fault);

    alarm(HANG_SECONDS);
    calls = 0;
    armed = !scenario->strikes_receiver;

    const enum nsclone_status status = scenario->run(&report);
    const char *error = nsclone_report_error(report);

    armed = false;

    const bool reached = scenario->strikes_receiver ? unlink("reached") == 0 : calls > fault.number;

    unlink("fault");
    expect_that(status == NSCLONE_OK || (reached && fault.mode != SHORT), error);
    expect_that(status == NSCLONE_OK || status == NSCLONE_FAILED || status == NSCLONE_REFUSED, error);
    expect(status == NSCLONE_OK || (error[0] != '\0' && strstr(error, "interrupted") == NULL));
    expect_that(status == NSCLONE_OK || strstr(error, "stalled") == NULL, error);
    expect(status != NSCLONE_OK || fault.kind != SYNC || !reached);
    scenario->check(status == NSCLONE_OK, error);
    nsclone_report_free(report);
    expect(count_matches("/proc/self/fd/*", false) == descriptors && count_matches(".out*", false) == 0);
    return reached;
}

static void sweep(void **state)
{
    const struct scenario *scenario = *state;
    int runs = 0;

    for (fault.kind = 0; fault.kind < FAULT_KINDS; fault.kind++) {
        for (fault.mode = 0; fault.mode < (fault.kind == TRANSFER ? FAULT_MODES : SHORT); fault.mode++) {
            if (fault.mode == FOR_GOOD && fault.kind != SYNC && !is_long_run())
                continue;
            for (fault.number = 0; run_with_fault(scenario); fault.number++)
                runs++;
        }
    }
    print_message("%s: %d faults\n", scenario->name, runs);
    expect(runs > 20);
}

static void add_to_chain(void)
{
    struct nsclone_report *report = NULL;

    assert_int_equal(nsclone_backup("disk", "chain", SLIM(), &report), NSCLONE_OK);
    nsclone_report_free(report);
}

static void make_partitioned_image(void)
{
    write_file("gpt", disk, 512 * SECTOR_BYTES);
    partition_file("gpt", "label: gpt\nfirst-lba: 34\nstart=35,size=200\n", 512);
    snapshot("gpt", "partitioned", NULL, NSCLONE_OK);
    write_file("partition", disk + 35 * SECTOR_BYTES, 200 * SECTOR_BYTES);
    write_file("fitted", disk, FITTED_BYTES);
    restore("partitioned", "fitted", OPTIONS(.flags = NSCLONE_FORCE | NSCLONE_FIT), NSCLONE_OK);
}

static int set_up(void **state)
{
    struct nsclone_report *report = NULL;

    (void)state;
    source = drive_new("plain,size=1M");
    fill_noise(disk, 100000, 1);
    emu_poke(source->emu, 1, 5, 100, disk);
    emu_poke(source->emu, 1, 1000, 9, disk);
    snapshot(source->name, "namespace", NULL, NSCLONE_OK);

    make_partitioned_image();
    write_file("key", IDENTITY, strlen(IDENTITY));
    write_file("disk", disk, sizeof disk);
    snapshot("disk", "base", NULL, NSCLONE_OK);
    for (int i = 0; i < 3; i++) {
        assert_int_equal(nsclone_backup("disk", "saved", SLIM(.full_every = 2), &report), NSCLONE_OK);
        nsclone_report_free(report);
    }

    const int fd = open("disk", O_WRONLY);
    glob_t full = {0};

    add_to_chain();
    assert_int_equal(glob("chain/0*", 0, NULL, &full), 0);
    snapshot("disk", "chain/holder", OPTIONS(.parent = full.gl_pathv[0]), NSCLONE_OK);
    globfree(&full);

    fill_noise(disk + 250000, 20000, 2);
    assert_int_equal(pwrite(fd, disk + 250000, 20000, 250000), 20000);
    add_to_chain();
    disk[PATCHED_AT] ^= 1;
    assert_int_equal(pwrite(fd, disk + PATCHED_AT, 1, PATCHED_AT), 1);
    close(fd);
    add_to_chain();
    snapshot("disk", "child", OPTIONS(.parent = "base"), NSCLONE_OK);
    return mkdir("folder", 0700);
}

static int be_receiver(void)
{
    struct nsclone_report *report = NULL;
    FILE *plan = fopen("fault", "rb");

    armed = plan != NULL && fread(&fault, sizeof fault, 1, plan) == 1;

    const bool was_armed = armed;
    const enum nsclone_status status = nsclone_receive(SLIM(), &report);

    armed = false;
    if (was_armed && calls > fault.number)
        close(creat("reached", 0600));
    if (plan != NULL)
        fclose(plan);
    nsclone_report_free(report);
    return status;
}

int main(int argc, char **argv)
{
    static struct scenario scenarios[] = {
        {"snapshot", remove_output, snapshot_namespace, check_image, false},
        {"a_live_encrypted_incremental", remove_output, snapshot_live, check_live_image, false},
        {"restore_of_a_chain", remove_output, restore_chain, check_new_file, false},
        {"restore_onto_a_namespace", make_controller, restore_namespace, check_namespace, false},
        {"restore_create", make_controller, create_namespace, check_creation, false},
        {"restore_of_a_partition", remove_output, restore_partition, check_partition, false},
        {"migrate_create", make_controller, migrate_and_create, check_creation, false},
        {"backup", refill_folder, back_up, check_folder, false},
        {"merge_into_a_full_image", refill_chain, merge_all, check_new_base, false},
        {"merge_into_an_incremental", refill_held_chain, merge_all, check_new_incremental, false},
        {"migrate", make_old_output, migrate_here, check_old_file, false},
        {"the_sender", make_old_output, migrate_there, check_old_file, false},
        {"the_receiver", make_old_output, migrate_there, check_old_file, true},
        /* Only with LONG. */
        {"restore_fit", make_smaller_output, restore_and_fit, check_fitted, false},
    };
    struct CMUnitTest tests[COUNT_OF(scenarios)];

    signal(SIGPIPE, SIG_IGN);
    if (argc > 1 && strcmp(argv[1], "receive") == 0)
        return be_receiver();
    if (realpath(argv[0], own_path) == NULL)
        return 1;
    for (size_t i = 0; i < COUNT_OF(scenarios); i++)
        tests[i] = (struct CMUnitTest){
            .name = scenarios[i].name, .test_func = sweep, .initial_state = &scenarios[i]};
    return run_cases(tests, COUNT_OF(tests) - (is_long_run() ? 0 : 1), set_up, argc, argv);
}
