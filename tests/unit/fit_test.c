/* --fit, --partition and restore --delta on the model controller, and partition tables that are damaged at
 * random. A fitted drive is compared with a fitted file, which the tests of the command have sgdisk judge. */
#include "support.h"

#include <blkid/blkid.h>

#define DISK_BYTES (4 * MIB)
#define FIT(more, ...) OPTIONS(.flags = NSCLONE_FIT | NSCLONE_FORCE | (more), __VA_ARGS__)

/* Sizes are in KiB, so that they suit any sector size. The last partition ends at 2,052 KiB. */
static const char gpt[] = "label: gpt\nfirst-lba: 34\nstart=136KiB,size=888KiB\nstart=1024KiB,size=1028KiB\n";
static const char mbr[] = "label: dos\nstart=68KiB,size=444KiB\nstart=512KiB,size=1540KiB,type=5\n"
                          "start=516KiB,size=500KiB\nstart=1024KiB,size=1028KiB\n";

static void make_disk(const char *table, uint32_t sector_size)
{
    uint8_t *noise = calloc(1, DISK_BYTES);

    fill_noise(noise + 68 * KIB, 300 * KIB, 1);
    fill_noise(noise + 2000 * KIB, 100 * KIB, 2);
    fill_noise(noise + 3000 * KIB, 200 * KIB, 3);
    write_file("disk", noise, DISK_BYTES);
    free(noise);

    partition_file("disk", table, sector_size);
    snapshot("disk", "image", FORCED, NSCLONE_OK);
}

static void blank_file(const char *path, uint64_t bytes)
{
    write_file(path, "", 0);
    assert_int_equal(truncate(path, (off_t)bytes), 0);
}

/* After a power cut. Of a larger drive, the old data between the disk and the backup GPT is not compared. */
static void expect_fitted(struct drive *drive, uint32_t nsid)
{
    const uint64_t block = emu_get_in(drive->emu, nsid, "block_size");
    const uint64_t size = emu_get_in(drive->emu, nsid, "blocks") * block;
    const uint64_t backup = size - 16 * KIB - block;
    uint8_t *found = malloc(size);
    size_t bytes = 0;

    blank_file("expected", size);
    restore("image", "expected", FIT(0, ), NSCLONE_OK);

    uint8_t *expected = read_file("expected", &bytes);

    emu_power_cut(drive->emu);
    emu_peek(drive->emu, nsid, 0, size / block, found);
    expect(memcmp(found, expected, min_u64(size, DISK_BYTES)) == 0);
    expect(memcmp(found + size - block, "EFI PART", 8) == 0);
    expect(memcmp(found + backup, expected + backup, size - backup) == 0);
    free(expected);
    free(found);
}

static void each_kind_of_drive_is_fitted(void **state)
{
    static const char *const kinds[] = {"plain",    "4k",    "odd",
                                        "big-npwg", "dulbe", "ff",
                                        "ragged",   "bare",  "plain,metadata_size=8,protection=1"};
    static const char *const sizes[] = {"3092K", "5M"};

    (void)state;
    for (size_t kind = 0; kind < COUNT_OF(kinds); kind++) {
        make_disk(gpt, strcmp(kinds[kind], "4k") == 0 ? 4096 : 512);
        for (size_t size = 0; size < COUNT_OF(sizes); size++) {
            struct drive *drive = drive_with("%s,size=%s", kinds[kind], sizes[size]);

            context("%s of %s", kinds[kind], sizes[size]);
            expect(size == 1 || emu_fill_old(drive->emu));
            restore("image", drive->name, FIT(NSCLONE_VERIFY, ), NSCLONE_OK);
            expect_fitted(drive, 1);
            verify("image", drive->name, OPTIONS(.flags = NSCLONE_DROP_METADATA), NSCLONE_OK);
            emu_fill(drive->emu, 5);
            migrate("disk", drive->name, FIT(NSCLONE_DELTA, ), NSCLONE_OK);
            expect_fitted(drive, 1);
            drive_free(drive);
        }
    }
}

static void copy_disk_to(struct drive *drive)
{
    size_t bytes = 0;
    uint8_t *disk = read_file("disk", &bytes);

    emu_poke(drive->emu, 1, 0, bytes / 512, disk);
    free(disk);
}

static void a_disk_with_metadata_is_fitted_with_it(void **state)
{
    struct drive *source = drive_new("plain,size=4M,metadata_size=8,protection=1");
    struct drive *target = drive_new("plain,size=3M,metadata_size=8,protection=1");
    uint8_t metadata[2][8];

    (void)state;
    make_disk(gpt, 512);
    copy_disk_to(source);
    emu_seal(source->emu, 1, 0, DISK_BYTES / 512);
    migrate(source->name, target->name, FIT(NSCLONE_VERIFY, ), NSCLONE_OK);
    expect_fitted(target, 1);
    for (uint64_t lba = 2; lba < 3 * MIB / 512 - 33; lba++) {
        emu_peek_metadata(source->emu, 1, lba, 1, metadata[0]);
        emu_peek_metadata(target->emu, 1, lba, 1, metadata[1]);
        expect(memcmp(metadata[0], metadata[1], sizeof metadata[0]) == 0);
    }

    snapshot(source->name, "protected", NULL, NSCLONE_OK);
    verify("protected", target->name, NULL, NSCLONE_OK);

    /* This block shares its leaf with the GPT. */
    emu_peek_metadata(target->emu, 1, 100, 1, metadata[0]);
    metadata[0][3] ^= 1;
    emu_poke_metadata(target->emu, 1, 100, 1, metadata[0]);
    verify("protected", target->name, NULL, NSCLONE_DAMAGED);
    expect_error("in the metadata");
    restore("protected", "part", OPTIONS(.partition = 2), NSCLONE_REFUSED);
    expect_error("--drop-metadata");
    restore("protected", "part", OPTIONS(.flags = NSCLONE_DROP_METADATA | NSCLONE_VERIFY, .partition = 1),
            NSCLONE_OK);
    drive_free(source);
    drive_free(target);
}

static void a_map_that_is_not_wanted_is_not_used_for_the_plan(void **state)
{
    struct drive *source = drive_new("plain,size=4M,nuse_is_ncap,map_fault=empty");
    struct drive *target = drive_new("plain,size=5M");

    (void)state;
    make_disk(gpt, 512);
    copy_disk_to(source);
    migrate(source->name, target->name, FIT(0, .map = NSCLONE_MAP_FULL), NSCLONE_OK);
    expect_fitted(target, 1);
    drive_free(source);
    drive_free(target);
}

static void a_new_namespace_is_fitted(void **state)
{
    static const struct {
        const char *controller;
        uint64_t asked;
        uint64_t size;
    } cases[] = {
        {"size_granularity=7M", 0, 7 * MIB},
        {"size_granularity=5M,no_cns16=refused,grant_rounded", 0, 5 * MIB},
        {"size_granularity=1M", 3 * MIB, 3 * MIB},
        {"size_granularity=1M,total_capacity=3500K", 0, 3 * MIB},
    };

    (void)state;
    make_disk(gpt, 512);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct drive *drive = drive_with("plain,management,empty,%s", cases[i].controller);

        context("%s", cases[i].controller);
        if (cases[i].size < DISK_BYTES) {
            restore("image", drive->controller,
                    OPTIONS(.flags = NSCLONE_CREATE, .size_bytes = cases[i].asked), NSCLONE_REFUSED);
            expect_error("--fit would");
        }
        restore("image", drive->controller, FIT(NSCLONE_CREATE, .size_bytes = 2 * MIB), NSCLONE_REFUSED);
        expect_error("shrink partition 2");
        restore("image", drive->controller,
                FIT(NSCLONE_CREATE | NSCLONE_DRY_RUN, .size_bytes = cases[i].asked), NSCLONE_OK);
        expect_counter(drive, "creates", 0);

        if (i % 2 == 0)
            migrate("disk", drive->controller,
                    FIT(NSCLONE_CREATE | NSCLONE_VERIFY, .size_bytes = cases[i].asked), NSCLONE_OK);
        else
            restore("image", drive->controller,
                    FIT(NSCLONE_CREATE | NSCLONE_VERIFY, .size_bytes = cases[i].asked), NSCLONE_OK);
        assert_int_equal(number("namespace_size_bytes"), cases[i].size);
        expect_fitted(drive, 1);
        drive_free(drive);
    }
}

static void a_partition_gets_a_namespace_of_its_own_size(void **state)
{
    struct drive *drive = drive_new("plain,management,empty,thin");

    (void)state;
    make_disk(mbr, 512);
    restore("image", drive->controller, OPTIONS(.flags = NSCLONE_CREATE | NSCLONE_VERIFY, .partition = 6),
            NSCLONE_OK);
    assert_int_equal(number("namespace_size_bytes"), 1028 * KIB);
    drive_free(drive);

    /* Only its own 52 KiB of data count against a capacity. */
    drive = drive_new("plain,size=1028K,capacity=128,tlbaag=1");
    restore("image", drive->name, OPTIONS(.flags = NSCLONE_VERIFY, .partition = 6), NSCLONE_OK);
    restore("image", drive->name, OPTIONS(.flags = NSCLONE_FORCE, .partition = 1), NSCLONE_REFUSED);
    drive_free(drive);
}

static void a_fitting_that_fails_at_any_command_is_resumed(void **state)
{
    uint64_t failures = 0;

    (void)state;
    make_disk(gpt, 512);
    for (uint64_t after = 0, errors = 1; errors != 0; after++) {
        struct drive *drive = drive_with("plain,size=3M,fail_opcode=any,fail_count=1,fail_after=%llu",
                                         (unsigned long long)after);
        struct nsclone_report *report = NULL;
        const enum nsclone_status status = nsclone_restore("image", drive->name, FIT(0, ), &report);

        context("command %llu", (unsigned long long)after);
        errors = drive_get(drive, "errors");
        nsclone_report_free(report);
        expect(emu_set(drive->emu, "fail_opcode=none"));
        if (status != NSCLONE_OK) {
            failures++;
            emu_power_cut(drive->emu);
            restore("image", drive->name, FIT(NSCLONE_DELTA, ), NSCLONE_OK);
        }
        expect_fitted(drive, 1);
        drive_free(drive);
    }
    expect(failures >= 6);
}

static uint32_t crc32_of(const uint8_t *bytes, size_t count)
{
    uint32_t crc = UINT32_MAX;

    for (size_t i = 0; i < 8 * count; i++) {
        if (i % 8 == 0)
            crc ^= bytes[i / 8];
        crc = crc >> 1 ^ ((crc & 1) != 0 ? 0xedb88320 : 0);
    }
    return ~crc;
}

/* A GPT gets its checksums again, or the damage would go no further than them. */
static void damage_table(uint8_t *disk, bool is_gpt, uint64_t *seed)
{
    static const struct range of_gpt[] = {{446, 512}, {520, 604}, {1056, 1080}, {1184, 1208}};
    static const struct range of_mbr[] = {{446, 512}, {512 * KIB + 446, 512 * KIB + 512}};
    static const uint8_t likely[] = {0, 1, 5, 0x80, 0xee, 0xff};

    for (uint64_t count = 1 + random_below(seed, 3); count > 0; count--) {
        const struct range place = is_gpt ? of_gpt[random_below(seed, 4)] : of_mbr[random_below(seed, 2)];
        const uint64_t value = random_next(seed);

        disk[place.start + random_below(seed, place.end - place.start)] =
            value % 2 == 0 ? likely[value / 2 % sizeof likely] : (uint8_t)(value >> 8);
    }
    if (!is_gpt)
        return;

    uint32_t crc = crc32_of(disk + 1024, 16384);

    memcpy(disk + 512 + 88, &crc, sizeof crc);
    memset(disk + 512 + 16, 0, sizeof crc);
    crc = crc32_of(disk + 512, 92);
    memcpy(disk + 512 + 16, &crc, sizeof crc);
}

/* libblkid is the judge, since nsclone reads tables with libfdisk. */
static void expect_partitions_kept(const uint8_t *disk)
{
    blkid_probe probe = blkid_new_probe_from_filename("disk");
    blkid_partlist list = blkid_probe_get_partitions(probe);
    size_t bytes = 0;
    uint8_t *copy = read_file("target", &bytes);

    for (int i = 0; list != NULL && i < blkid_partlist_numof_partitions(list); i++) {
        blkid_partition partition = blkid_partlist_get_partition(list, i);
        const uint64_t start = (uint64_t)blkid_partition_get_start(partition) * 512;
        const uint64_t end = start + (uint64_t)blkid_partition_get_size(partition) * 512;

        expect(end <= start || (end <= bytes && memcmp(disk + start, copy + start, end - start) == 0));
    }
    free(copy);
    blkid_free_probe(probe);
}

static void damaged_tables_lose_no_partition(void **state)
{
    const char *asked = getenv("ROUNDS");
    const uint64_t rounds = asked != NULL ? strtoull(asked, NULL, 10) : 30;
    uint64_t fitted = 0;

    (void)state;
    for (int is_gpt = 0; is_gpt <= 1; is_gpt++) {
        size_t bytes = 0;

        make_disk(is_gpt ? gpt : mbr, 512);

        uint8_t *sound = read_file("disk", &bytes);
        uint8_t *disk = malloc(bytes);

        for (uint64_t round = 0; round < rounds; round++) {
            struct nsclone_report *report = NULL;
            uint64_t seed = round + 1;

            context("%s, round %llu", is_gpt ? "GPT" : "MBR", (unsigned long long)round);
            damage_table(memcpy(disk, sound, bytes), is_gpt, &seed);
            write_file("disk", disk, bytes);
            blank_file("target", 3 * MIB);

            const enum nsclone_status status =
                nsclone_migrate("disk", "target", FIT(0, .threads = 1), &report);

            nsclone_report_free(report);
            expect(status == NSCLONE_OK || status == NSCLONE_REFUSED);
            fitted += status == NSCLONE_OK;
            if (status == NSCLONE_OK)
                expect_partitions_kept(disk);
        }
        free(disk);
        free(sound);
    }
    expect(fitted > rounds / 2 && fitted < 2 * rounds);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_kind_of_drive_is_fitted),
        cmocka_unit_test(a_disk_with_metadata_is_fitted_with_it),
        cmocka_unit_test(a_map_that_is_not_wanted_is_not_used_for_the_plan),
        cmocka_unit_test(a_new_namespace_is_fitted),
        cmocka_unit_test(a_partition_gets_a_namespace_of_its_own_size),
        cmocka_unit_test(a_fitting_that_fails_at_any_command_is_resumed),
        cmocka_unit_test(damaged_tables_lose_no_partition),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
