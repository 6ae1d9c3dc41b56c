/* Backups under random changes, prunes, merges and kills, against a record of what each must restore as. */
#include "support.h"

#include "image/digest.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/wait.h>

enum {
    STEPS = 400,
    DISK_BYTES_MOST = 6 << 20
};

struct state {
    bool is_known;
    uint8_t digest[DIGEST_BYTES];
};

static uint64_t seed = 1;

static void digest_file(const char *path, uint8_t digest[DIGEST_BYTES])
{
    struct hasher hasher = {0};
    struct error error;
    size_t bytes = 0;
    uint8_t *data = read_file(path, &bytes);

    hasher_begin(&hasher);
    hasher_add(&hasher, data, bytes);
    assert_true(hasher_end(&hasher, digest, &error));
    hasher_close(&hasher);
    free(data);
}

static void change_file(int fd)
{
    static uint8_t data[1 << 20];
    const size_t length = 1 + random_below(&seed, sizeof data >> random_below(&seed, 10));
    const off_t offset = (off_t)random_below(&seed, DISK_BYTES_MOST - length);
    const uint64_t kind = random_below(&seed, 12);

    memset(data, kind == 3 ? 0 : 'x', length);
    if (kind > 5)
        fill_noise(data, length, random_next(&seed));
    if (kind == 0)
        assert_int_equal(ftruncate(fd, DISK_BYTES_MOST / 2 + offset / 2), 0);
    else if (kind < 3)
        assert_int_equal(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, (off_t)length), 0);
    else
        assert_int_equal(pwrite(fd, data, length, offset), length);
}

static bool die_in_time(void *ticks, const struct nsclone_progress *progress)
{
    (void)progress;
    if ((*(uint64_t *)ticks)-- == 0)
        raise(SIGKILL);
    return true;
}

/* Returns whether it ran to its end. */
static bool run_job(bool prunes_only, bool merges, bool may_die)
{
    uint64_t ticks = may_die ? random_below(&seed, merges ? 120 : 30) : UINT64_MAX;
    struct nsclone_options *options =
        OPTIONS(.flags = merges ? NSCLONE_MERGE : 0, .keep_last = (uint32_t)random_below(&seed, 6),
                .progress = die_in_time, .context = &ticks);
    struct nsclone_report *report = NULL;
    int status = 0;

    if (prunes_only) {
        options->keep_last++;
        options->flags |= random_below(&seed, 3) == 0 ? NSCLONE_FORCE : 0;
    } else {
        options->full_every = merges ? 0 : 7;
        options->flags |= random_below(&seed, 2) ? NSCLONE_PACKED : 0;
    }
    if (fork() == 0)
        _exit((int)(prunes_only ? nsclone_prune("folder", options, &report)
                                : nsclone_backup("disk", "folder", options, &report)));
    wait(&status);
    expect(status == 0 || (may_die && WTERMSIG(status) == SIGKILL));
    return status == 0;
}

/* `states` has what each serial number must restore as. A number that has not been seen before must be the
 * newest, and of the disk as it is. Gives the newest number. */
static size_t check_folder(struct state *states, bool all)
{
    struct nsclone_report *report = NULL;
    const struct nsclone_fact *fact = NULL;
    uint8_t digest[DIGEST_BYTES];
    size_t serial = 0;

    if (nsclone_list("folder", NULL, &report) != NSCLONE_OK)
        expect(!states[1].is_known);
    for (size_t i = 0; (fact = nsclone_report_fact(report, i)) != NULL; i++) {
        if (strstr(fact->key, ".state") != NULL)
            assert_string_equal(fact->text, "ok");
        if (strstr(fact->key, ".path") == NULL)
            continue;
        serial = strtoul(fact->text + strlen("folder/"), NULL, 10);
        if (!states[serial].is_known) {
            expect(serial == 1 || states[serial - 1].is_known);
            states[serial].is_known = true;
            digest_file("disk", states[serial].digest);
        } else if (!all) {
            continue;
        }
        unlink("restored");
        restore(fact->text, "restored", NULL, NSCLONE_OK);
        digest_file("restored", digest);
        assert_memory_equal(digest, states[serial].digest, DIGEST_BYTES);
    }
    nsclone_report_free(report);
    return serial;
}

/* The first third of the steps does without merging, and so leaves several chains. */
static void every_listed_backup_restores_exactly(void **state)
{
    static struct state states[STEPS];
    const int fd = open("disk", O_RDWR | O_CREAT, 0600);
    size_t newest = 0;

    (void)state;
    for (int step = 0; step < STEPS; step++) {
        const uint64_t kind = random_below(&seed, 12);
        const bool prunes_only = kind >= 10 && newest > 0;
        const size_t before = newest;

        context("step %d", step);
        if (kind < 7) {
            change_file(fd);
            continue;
        }

        const bool has_ended = run_job(prunes_only, step > STEPS / 3, kind == 9 || kind == 11);

        newest = check_folder(states, step % 16 == 0);
        expect(newest == before + (has_ended && !prunes_only) ||
               (!has_ended && !prunes_only && newest == before + 1));
    }
    check_folder(states, true);
    verify("folder", NULL, NULL, NSCLONE_OK);
    expect(newest > 50 && number("image_count") < 20);
    close(fd);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_listed_backup_restores_exactly),
    };

    const char *chosen_seed = getenv("SEED");

    if (chosen_seed != NULL)
        seed = strtoull(chosen_seed, NULL, 10);
    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
