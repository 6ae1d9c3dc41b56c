/* Snapshots and restores against the model controller: the result, and the commands that were sent. */
#include "base/bytes.h"
#include "support.h"

#include <inttypes.h>

static struct drive *drive_of(const char *personality, const char *more)
{
    return drive_with("%s,size=12M%s", personality, more);
}

static struct drive *imaged_drive(const char *personality, const char *more, uint64_t seed)
{
    struct drive *source = drive_of(personality, more);

    emu_fill(source->emu, seed);
    snapshot(source->name, "image", FORCED, NSCLONE_OK);
    return source;
}

static struct drive *used_drive(const char *personality, const char *more)
{
    struct drive *target = drive_of(personality, more);

    assert_true(emu_fill_old(target->emu));
    return target;
}

/* Boundaries may be ignored where they lie closer together than this. */
static bool must_keep(const struct drive *drive, const char *boundary)
{
    return drive_get(drive, boundary) * drive_get(drive, "block_size") >=
           min_u64(64 * KIB, drive_get(drive, "mdts") / 2);
}

static void expect_polite(const struct drive *drive)
{
    if (must_keep(drive, "noiob"))
        expect_counter(drive, "across_noiob", 0);
    if (must_keep(drive, "nabsn"))
        expect_counter(drive, "across_atomic", 0);
    expect_counter(drive, "over_limit", 0);
}

/* Blocks that share a unit with allocated ones are copied as they read, which on these drives is not zeros.
 */
static const char *exact_units(const char *personality)
{
    return strcmp(personality, "ff") == 0 || strcmp(personality, "unreported") == 0 ? ",tlbaag=1" : "";
}

static void every_personality_is_read_exactly_and_only_where_allocated(void **state)
{
    const char *personality = NULL;

    (void)state;
    for (size_t i = 0; (personality = emu_personality(i)) != NULL; i++) {
        context("%s", personality);

        struct drive *source = imaged_drive(personality, exact_units(personality), i);
        struct drive *target = used_drive("plain", "");
        const bool mapped = drive_get(source, "ralbas") != 0;

        assert_string_equal(text("map"), mapped ? "lba-status" : "full");
        expect_warning(
            exact_units(personality)[0] != '\0' || drive_get(source, "no_dlfeat") != 0 ? "--map full" : NULL);
        expect(!mapped || drive_get(source, "blocks_read_unallocated") == 0);
        expect(number("read_bytes") == drive_get(source, "blocks_read") * drive_get(source, "block_size"));
        expect_counter(source, "writes", 0);
        expect_polite(source);
        verify("image", source->name, NULL, NSCLONE_OK);

        restore("image", target->name, OPTIONS(.flags = NSCLONE_ALLOW_BLOCK_SIZE), NSCLONE_OK);
        expect_copy(source, target);
        drive_free(source);
        drive_free(target);
    }
}

static bool can_stay_thin(const struct drive *drive, const char *personality)
{
    return strcmp(personality, "dsm-ignored") != 0 && strcmp(personality, "bare") != 0 &&
           exact_units(personality)[0] == '\0' && drive_get(drive, "dulbe") == 0;
}

static void every_personality_is_written_exactly_over_old_data(void **state)
{
    const char *personality = NULL;

    (void)state;
    for (size_t i = 0; (personality = emu_personality(i)) != NULL; i++) {
        context("%s", personality);

        struct drive *source = imaged_drive("plain", ",tlbaag=1", i);
        struct drive *target = used_drive(personality, "");
        const bool can_be_met = strcmp(personality, "contradictory") != 0;

        restore("image", target->name, OPTIONS(.flags = NSCLONE_ALLOW_BLOCK_SIZE | NSCLONE_VERIFY),
                NSCLONE_OK);
        emu_power_cut(target->emu);
        expect_copy(source, target);
        expect_polite(target);
        expect(!can_be_met || drive_get(target, "misaligned_writes") == 0);
        expect_counter(target, "misaligned_deallocates", 0);
        if (can_be_met && can_stay_thin(target, personality))
            expect(drive_get(target, "allocated_blocks") < drive_get(target, "blocks") * 3 / 4);
        for (uint64_t lba = 0; drive_get(target, "dulbe") != 0 && lba < drive_get(target, "blocks"); lba++)
            expect(emu_is_allocated(target->emu, 1, lba));
        drive_free(source);
        drive_free(target);
    }
}

static void append_hint(char *settings, size_t capacity, const char *key, uint64_t *seed, uint64_t most)
{
    if (random_below(seed, 3) != 0)
        snprintf(strchr(settings, '\0'), capacity - strlen(settings), ",%s=%" PRIu64, key,
                 2 + random_below(seed, most));
}

static void any_hints(char *settings, size_t capacity, uint64_t *seed)
{
    static const char *const keys[] = {"tlbaag", "npwg", "npwa", "nows",  "npdg",  "npda",
                                       "nprg",   "npra", "nors", "noiob", "nabsn", "nabo"};

    snprintf(settings, capacity, ",mdts=%dK,blocks=%" PRIu64, 8 << random_below(seed, 8),
             20000 + random_below(seed, 99));
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        append_hint(settings, capacity, keys[i], seed, random_below(seed, 4) == 0 ? 5000 : 70);
}

static void no_hints_make_a_copy_wrong(void **state)
{
    static const char *const kinds[] = {"plain", "ragged", "no-deac", "dsm-ignored", "no-map", "bare"};
    char settings[512];

    (void)state;
    for (uint64_t round = 0, seed = 0; round < 30; round++) {
        context("round %" PRIu64, round);
        any_hints(settings, sizeof settings, &seed);

        struct drive *source = imaged_drive("plain", settings, round);

        any_hints(settings, sizeof settings, &seed);
        snprintf(strchr(settings, '\0'), 32, ",blocks=20100");

        struct drive *target = used_drive(kinds[round % COUNT_OF(kinds)], settings);

        restore("image", target->name, OPTIONS(.threads = 1 + round % 5), NSCLONE_OK);
        expect_copy(source, target);
        expect_counter(source, "blocks_read_unallocated", 0);
        expect_polite(source);
        expect_polite(target);
        drive_free(source);
        drive_free(target);
    }
}

static void expect_only_holes_differ(const struct drive *source, const struct drive *target,
                                     const struct drive *old, enum nsclone_holes holes)
{
    uint8_t wanted[SECTOR_BYTES];
    uint8_t got[SECTOR_BYTES];

    for (uint64_t lba = 0; lba < drive_get(target, "blocks"); lba++) {
        const bool inside = lba < drive_get(source, "blocks");
        const bool copied = inside && emu_is_allocated(source->emu, 1, lba);

        emu_peek(copied ? source->emu : old->emu, 1, lba, 1, wanted);
        emu_peek(target->emu, 1, lba, 1, got);
        expect((inside && !copied && holes != NSCLONE_HOLES_KEEP) || memcmp(wanted, got, sizeof got) == 0);
    }
}

static void written_zeros_and_the_tail_are_right_in_every_mode(void **state)
{
    static const char *const personalities[] = {"plain", "odd", "big-npwg", "ff", "dsm-ignored", "bare"};
    struct drive *source = imaged_drive("plain", ",tlbaag=1,blocks=20001", 7);

    (void)state;
    assert_true(number("zero_bytes") > 0);
    for (size_t i = 0; i < COUNT_OF(personalities); i++) {
        for (enum nsclone_holes holes = NSCLONE_HOLES_ZERO; holes <= NSCLONE_HOLES_KEEP; holes++) {
            struct drive *target = used_drive(personalities[i], "");
            struct drive *old = used_drive("plain", "");

            context("%s, holes %d", personalities[i], holes);
            restore("image", target->name, OPTIONS(.holes = holes, .flags = NSCLONE_VERIFY), NSCLONE_OK);
            expect_only_holes_differ(source, target, old, holes);
            if (holes == NSCLONE_HOLES_DISCARD && strcmp(personalities[i], "ff") == 0)
                expect(drive_get(target, "allocated_blocks") < drive_get(target, "blocks") / 2);
            drive_free(target);
            drive_free(old);
        }
    }
    drive_free(source);
}

static void a_fresh_thin_target_gets_only_the_data(void **state)
{
    struct drive *source = imaged_drive("plain", "", 2);
    struct drive *target = drive_of("plain", "");

    (void)state;
    restore("image", target->name, NULL, NSCLONE_OK);
    expect_copy(source, target);
    expect_counter(target, "write_zeroes_commands", 0);
    expect_counter(target, "deallocates", 0);
    expect_counter(target, "reads", 0);
    expect_counter(target, "blocks_written", number("data_bytes") / SECTOR_BYTES);
    drive_free(source);
    drive_free(target);
}

static void old_fragments_smaller_than_the_discard_unit_are_deallocated(void **state)
{
    struct drive *source = drive_of("plain", "");

    (void)state;
    snapshot(source->name, "image", FORCED, NSCLONE_OK);
    expect_warning("no allocated block");
    for (enum nsclone_holes holes = NSCLONE_HOLES_ZERO; holes <= NSCLONE_HOLES_DISCARD; holes++) {
        struct drive *target = drive_of("later-hints", "");

        for (uint64_t lba = 40; lba < 20000; lba += 300)
            emu_poke(target->emu, 1, lba, 1, (uint8_t[SECTOR_BYTES]){1});
        restore("image", target->name, OPTIONS(.holes = holes), NSCLONE_OK);
        expect_counter(target, "allocated_blocks", 0);
        drive_free(target);
    }
    drive_free(source);
}

static void a_tiny_boundary_does_not_multiply_the_commands(void **state)
{
    static const char *const boundaries[] = {",nabsn=8", ",noiob=8", ",nabsn=32,noiob=24"};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(boundaries); i++) {
        struct drive *source = used_drive("plain", boundaries[i]);
        struct drive *target = drive_of("plain", boundaries[i]);

        context("%s", boundaries[i]);
        migrate(source->name, target->name, NULL, NSCLONE_OK);
        expect_copy(source, target);
        expect_counter(source, "reads", 12);
        expect_counter(target, "writes", 12);
        drive_free(source);
        drive_free(target);
    }
}

static void a_drive_that_does_not_promise_zeros_is_deallocated_and_read_back(void **state)
{
    static const char *const drives[] = {"", ",ralbas=0,tlbaag=0", ",write_zeroes=on"};
    struct drive *source = imaged_drive("plain", "", 2);
    const uint64_t data_blocks = number("data_bytes") / SECTOR_BYTES;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(drives); i++) {
        struct drive *target = used_drive("silent-zeros", drives[i]);

        context("%s", drives[i]);
        restore("image", target->name, FORCED, NSCLONE_OK);
        expect_copy(source, target);
        expect_counter(target, "blocks_written", data_blocks);
        expect_counter(target, "allocated_blocks", data_blocks);
        drive_free(target);
    }
    drive_free(source);
}

static void a_drive_whose_deallocated_blocks_are_junk_is_not_read_back_whole(void **state)
{
    struct drive *source = drive_new("plain,size=96M");
    struct drive *target = drive_new("unreported,size=96M");

    (void)state;
    migrate(source->name, target->name, FORCED, NSCLONE_OK);
    expect(drive_get(target, "blocks_read") <= 32 * MIB / SECTOR_BYTES);
    expect_copy(source, target);
    drive_free(source);
    drive_free(target);
}

static void a_full_map_copies_what_holes_read_as(void **state)
{
    struct drive *source = drive_of("ff", "");
    size_t bytes = 0;

    (void)state;
    emu_fill(source->emu, 4);
    snapshot(source->name, "image", OPTIONS(.map = NSCLONE_MAP_FULL, .flags = NSCLONE_FORCE), NSCLONE_OK);
    expect_warning(NULL);
    assert_true(emu_dump(source->emu, "wanted"));
    restore("image", "got", FORCED, NSCLONE_OK);

    uint8_t *wanted = read_file("wanted", &bytes);
    uint8_t *got = read_file("got", &bytes);

    assert_int_equal(bytes, 12 * MIB);
    assert_memory_equal(wanted, got, bytes);
    free(wanted);
    free(got);
    drive_free(source);
}

static void offsets_past_32_bits_of_blocks_arrive(void **state)
{
    static const uint64_t lbas[] = {5, (UINT64_C(1) << 32) - 3, (UINT64_C(1) << 40) + 1,
                                    (UINT64_C(1) << 41) - 8};
    struct drive *source = drive_new("plain,size=1P");
    struct drive *target = drive_new("odd,size=1P");
    uint8_t wanted[8 * SECTOR_BYTES];
    uint8_t got[sizeof wanted];

    (void)state;
    for (size_t i = 0; i < COUNT_OF(lbas); i++) {
        fill_noise(wanted, sizeof wanted, lbas[i]);
        emu_poke(source->emu, 1, lbas[i], 8, wanted);
    }
    emu_poke(target->emu, 1, UINT64_C(3) << 33, 8, wanted);
    snapshot(source->name, "image", OPTIONS(.flags = NSCLONE_PACKED | NSCLONE_FORCE), NSCLONE_OK);
    assert_true(number("image_bytes") < 64 * KIB && drive_get(source, "blocks_read") <= 64);
    restore("image", target->name, OPTIONS(.flags = NSCLONE_VERIFY), NSCLONE_OK);
    for (size_t i = 0; i < COUNT_OF(lbas); i++) {
        fill_noise(wanted, sizeof wanted, lbas[i]);
        emu_peek(target->emu, 1, lbas[i], 8, got);
        assert_memory_equal(wanted, got, sizeof got);
    }
    assert_false(emu_is_allocated(target->emu, 1, UINT64_C(3) << 33));
    drive_free(source);
    drive_free(target);
}

static void the_digest_depends_on_content_alone(void **state)
{
    struct drive *source = imaged_drive("odd", "", 9);
    char digest[65];

    (void)state;
    snprintf(digest, sizeof digest, "%s", text("digest"));
    snapshot(
        source->name, "image",
        OPTIONS(.map = NSCLONE_MAP_FULL, .level = 5, .threads = 3, .flags = NSCLONE_FORCE | NSCLONE_PACKED),
        NSCLONE_OK);
    assert_string_equal(text("digest"), digest);
    assert_true(emu_dump(source->emu, "raw"));
    snapshot("raw", "image", FORCED, NSCLONE_OK);
    assert_string_equal(text("digest"), digest);

    emu_poke(source->emu, 1, 9999, 1, (uint8_t[SECTOR_BYTES]){[17] = 1});
    verify("image", source->name, NULL, NSCLONE_DAMAGED);
    assert_int_equal(number("difference_offset") / SECTOR_BYTES, 9999);
    snapshot(source->name, "image", FORCED, NSCLONE_OK);
    assert_string_not_equal(text("digest"), digest);
    drive_free(source);
}

static void reads_are_as_few_as_the_hints_allow_and_the_map_runs_beside_them(void **state)
{
    struct drive *source =
        drive_new("odd,size=1G,map_page=20,pattern_every=4800,pattern_blocks=1200,pattern_count=100");

    (void)state;
    source->admin_latency_seconds = 0.05;
    snapshot(source->name, "image", FORCED, NSCLONE_OK);
    expect_counter(source, "reads", 100 * 1200 / 240);

    /* A busy machine may not run the reader for that long. A map that blocks reads does so at any latency. */
    while (source->maps_beside_io == 0 && source->admin_latency_seconds < 2) {
        source->admin_latency_seconds *= 4;
        snapshot(source->name, "image", FORCED, NSCLONE_OK);
    }
    expect(source->maps_beside_io > 0);
    drive_free(source);
}

static void any_single_bit_is_told_from_zeros(void **state)
{
    static uint8_t bytes[3200];

    (void)state;
    for (size_t start = 0; start < 70; start += 23) {
        expect(is_zero(bytes + start, sizeof bytes - start));
        for (size_t at = start; at < sizeof bytes; bytes[at++] = 0) {
            bytes[at] = (uint8_t)(1U << at % 8);
            expect(!is_zero(bytes + start, sizeof bytes - start) && is_zero(bytes + start, at - start));
        }
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_single_bit_is_told_from_zeros),
        cmocka_unit_test(reads_are_as_few_as_the_hints_allow_and_the_map_runs_beside_them),
        cmocka_unit_test(every_personality_is_read_exactly_and_only_where_allocated),
        cmocka_unit_test(every_personality_is_written_exactly_over_old_data),
        cmocka_unit_test(no_hints_make_a_copy_wrong),
        cmocka_unit_test(written_zeros_and_the_tail_are_right_in_every_mode),
        cmocka_unit_test(a_fresh_thin_target_gets_only_the_data),
        cmocka_unit_test(old_fragments_smaller_than_the_discard_unit_are_deallocated),
        cmocka_unit_test(a_tiny_boundary_does_not_multiply_the_commands),
        cmocka_unit_test(a_drive_that_does_not_promise_zeros_is_deallocated_and_read_back),
        cmocka_unit_test(a_drive_whose_deallocated_blocks_are_junk_is_not_read_back_whole),
        cmocka_unit_test(a_full_map_copies_what_holes_read_as),
        cmocka_unit_test(offsets_past_32_bits_of_blocks_arrive),
        cmocka_unit_test(the_digest_depends_on_content_alone),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
