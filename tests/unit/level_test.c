/* The level that a migration chooses, in a simulation of its pipeline on hosts and links of any speed. */
#include "support.h"

#include "peer/adaptive_level.h"

#define BATCH_BYTES (4.0 * MIB)
#define HASH_SPEED 2500e6
#define BUFFERED_BYTES (3.0 * MIB) /* in ssh and its pipe, which hide a link's speed */

enum {
    BATCHES = 6000,
    SPARE_BATCHES = 6,
    THREADS_MAX = 32,
};

/* A core's speed in bytes a second, and the share that remains. They differ a little from nsclone's own
 * table. */
static const struct cost {
    int32_t level;
    double speed;
    double size;
} costs[] = {{LEVEL_NONE, 6000e6, 1}, {LEVEL_FAST, 680e6, 0.47}, {1, 470e6, 0.34}, {2, 370e6, 0.32},
             {3, 280e6, 0.3},         {6, 110e6, 0.285},         {9, 60e6, 0.275}};

struct world {
    uint32_t threads;
    double cpu_speed; /* as a multiple of the table's */
    double link_speed;
    double source_speed; /* 0 for no limit */
    double size;         /* of compressed data, as a multiple of the table's; 0 for one that keeps changing */
};

static struct {
    int32_t level;
    struct batch_costs costs;
    double written_at;
} batches[BATCHES];

static const struct cost *cost_of(int32_t level)
{
    const struct cost *cost = costs;

    while (cost->level != level)
        assert_true(++cost < costs + COUNT_OF(costs));
    return cost;
}

static double later(double a, double b)
{
    return a > b ? a : b;
}

static struct batch_costs compress(struct world world, size_t number, const struct cost *cost)
{
    static const double changing[] = {1, 0.3, 1.3, 2, 0.7, 1, 1};
    const double size = world.size != 0 ? world.size : changing[number * number / 97 % COUNT_OF(changing)];

    return (struct batch_costs){.data_bytes = BATCH_BYTES,
                                .sent_bytes =
                                    BATCH_BYTES * cost->size * (cost->level == LEVEL_NONE ? 1 : size),
                                .compress_seconds = BATCH_BYTES / cost->speed / world.cpu_speed,
                                .other_work_seconds = BATCH_BYTES / HASH_SPEED / world.cpu_speed};
}

/* The seconds that a migration takes, at a fixed level or with NULL at an adaptive one. */
static double simulate(struct world world, const struct cost *fixed)
{
    const size_t slots = world.threads + SPARE_BATCHES;
    double free_at[THREADS_MAX] = {0};
    double link_free_at = 0;
    size_t learnt = 0;
    struct adaptive_level adaptive;

    adaptive_level_begin(&adaptive, world.threads, 0);
    for (size_t i = 0; i < BATCHES; i++) {
        double *worker = free_at;

        for (size_t other = 1; other < world.threads; other++)
            worker = free_at[other] < *worker ? &free_at[other] : worker;

        const double read_at = world.source_speed != 0 ? (double)i * BATCH_BYTES / world.source_speed : 0;
        const double now = later(later(*worker, read_at), i >= slots ? batches[i - slots].written_at : 0);

        for (; learnt < i && batches[learnt].written_at <= now; learnt++)
            adaptive_level_learn(&adaptive, batches[learnt].level, batches[learnt].costs,
                                 batches[learnt].written_at);
        batches[i].level = fixed != NULL ? fixed->level : adaptive.level;
        batches[i].costs = compress(world, i, cost_of(batches[i].level));
        *worker = now + batches[i].costs.compress_seconds + batches[i].costs.other_work_seconds;

        const double taken_at = later(*worker, i > 0 ? batches[i - 1].written_at : 0);

        link_free_at = later(link_free_at, taken_at) + batches[i].costs.sent_bytes / world.link_speed;
        batches[i].written_at = later(taken_at, link_free_at - BUFFERED_BYTES / world.link_speed);
        batches[i].costs.link_seconds = batches[i].written_at - taken_at;
    }
    return link_free_at;
}

static void expect_near_the_best(struct world world)
{
    const double adaptive = simulate(world, NULL);

    for (const struct cost *cost = costs; cost < costs + COUNT_OF(costs); cost++) {
        const double ratio = adaptive / simulate(world, cost);

        context("%u threads of speed %.1f, a link of %.0f MB/s, size %.2f: %.2f times level %d",
                world.threads, world.cpu_speed, world.link_speed / 1e6, world.size, ratio, cost->level);
        expect(ratio <= 1.1);
    }
}

static void it_comes_near_the_best_fixed_level(void **state)
{
    static const uint32_t threads[] = {1, 2, 4, 8, THREADS_MAX};
    static const double link_speeds[] = {1e6, 12e6, 50e6, 120e6, 300e6, 600e6, 1200e6};

    (void)state;
    for (size_t t = 0; t < COUNT_OF(threads); t++) {
        for (size_t s = 0; s < COUNT_OF(link_speeds); s++) {
            expect_near_the_best((struct world){threads[t], 1, link_speeds[s], .size = 1});
            expect_near_the_best((struct world){threads[t], 0.5, link_speeds[s], .size = 0});
            expect_near_the_best((struct world){threads[t], 2, link_speeds[s], .size = 0});

            /* With so little to send, a faster link never shows that it could carry the data as it is. */
            if (link_speeds[s] <= 300e6)
                expect_near_the_best((struct world){threads[t], 1, link_speeds[s], .size = 0.03});
        }
    }
}

static void it_stays_at_the_default_if_the_source_is_the_limit(void **state)
{
    (void)state;
    simulate((struct world){2, 1, 600e6, 200e6, 0}, NULL);
    for (size_t i = 0; i < BATCHES; i++)
        assert_int_equal(batches[i].level, LEVEL_DEFAULT);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(it_comes_near_the_best_fixed_level),
                                       cmocka_unit_test(it_stays_at_the_default_if_the_source_is_the_limit)};

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
