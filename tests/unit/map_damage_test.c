/* Damaged metadata never makes a map skip what the sound disk's map has. */
#include "support.h"

#include "base/bytes.h"
#include "fuzz/damaged_disk.h"

#include <inttypes.h>

static bool is_within(struct extent_list *inner, struct extent_list *outer)
{
    struct error error;
    CLEANUP(map_closep)
    struct map *rest = map_subtract(map_from_list(inner, &error), map_from_list(outer, &error), &error);
    struct range range = {0};

    extent_list_rewind(outer);
    expect(rest != NULL && map_next(rest, &range, &error));
    return range.start == range.end;
}

/* Mostly a byte that is not zero, since those are the ones that mean something. */
static void damage(struct damaged_disk *disk, uint64_t *seed)
{
    const uint64_t run = random_next(seed);
    uint64_t offset = disk_place(disk, run, random_next(seed));

    for (uint64_t tries = random_below(seed, 64); tries > 0 && disk_byte(disk, offset) == 0; tries--)
        offset = disk_place(disk, run, random_next(seed));

    const uint8_t flipped = disk_byte(disk, offset) ^ (uint8_t)(1 << random_below(seed, 8));
    const uint8_t value = random_below(seed, 4) == 0 ? 0 : flipped;

    context("%s with %02xh at offset %" PRIu64, disk->name, value, offset);
    disk_change(disk, offset, value);
}

/* ROUNDS=N tries more. */
static void no_damage_gives_a_smaller_map(void **state)
{
    const char *wanted = getenv("ROUNDS");
    const uint64_t rounds = wanted != NULL ? strtoull(wanted, NULL, 10) : 150;

    (void)state;
    for (size_t index = 0; index < DISK_COUNT; index++) {
        struct damaged_disk *disk = disk_open(index);
        CLEANUP(extent_list_freep) struct extent_list *sound = calloc(1, sizeof *sound);
        const uint64_t sound_bytes = disk_skipped(disk, sound);
        uint64_t doubted = 0;

        for (uint64_t round = 0, seed = index; round < rounds; round++) {
            CLEANUP(extent_list_freep) struct extent_list *skipped = calloc(1, sizeof *skipped);

            damage(disk, &seed);
            doubted += disk_skipped(disk, skipped) < sound_bytes;
            expect(is_within(skipped, sound));
            disk_mend(disk);
        }
        expect(doubted > rounds / 20);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(no_damage_gives_a_smaller_map)};

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
