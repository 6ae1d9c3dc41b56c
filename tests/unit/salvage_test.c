/* restore --salvage: what is not listed as lost is exact, and little is lost. */
#include "support.h"

#include "image/format.h"

enum {
    DISK_BYTES = 13 << 20,
    RECORD_BYTES = 4 << 20
};

static uint8_t *disk;
static uint64_t seed = 1;

static void make_disk(void)
{
    disk = disk != NULL ? disk : malloc(DISK_BYTES);
    fill_noise(disk, DISK_BYTES, 1);
    for (size_t at = 0; at < DISK_BYTES; at++)
        disk[at] = at % 16 == 0 ? disk[at] | 1 : 'x';
    write_file("disk", disk, DISK_BYTES);
}

/* Returns how much is lost. */
static uint64_t salvage(const uint8_t *image, size_t image_bytes)
{
    struct nsclone_report *report = NULL;
    struct nsclone_extent extent;
    uint64_t lost = 0;
    size_t bytes = 0;

    write_file("damaged", image, image_bytes);
    unlink("restored");

    const enum nsclone_status status =
        nsclone_restore("damaged", "restored", OPTIONS(.flags = NSCLONE_SALVAGE), &report);

    expect_that(status == NSCLONE_OK || status == NSCLONE_PARTIAL, nsclone_report_error(report));

    uint8_t *restored = read_file("restored", &bytes);

    for (; nsclone_report_next_extent(report, &extent) && extent.length_bytes > 0;
         lost += extent.length_bytes)
        memcpy(restored + extent.start_bytes, disk + extent.start_bytes, extent.length_bytes);
    expect(bytes == DISK_BYTES && memcmp(restored, disk, DISK_BYTES) == 0 &&
           (lost > 0) == (status == NSCLONE_PARTIAL));
    nsclone_report_free(report);
    free(restored);
    return lost;
}

static void flip_around(const char *path, uint64_t most_lost)
{
    const uint32_t magic = FRAME_MAGIC;
    size_t bytes = 0;
    uint8_t *image = read_file(path, &bytes);

    expect(salvage(image, bytes) == 0);
    for (uint8_t *frame = image;
         (frame = memmem(frame, bytes - (size_t)(frame - image), &magic, sizeof magic)) != NULL; frame++) {
        const size_t positions[] = {(size_t)(frame - image) + random_below(&seed, 100),
                                    random_below(&seed, bytes)};

        for (size_t i = 0; i < COUNT_OF(positions); i++) {
            context("%s, byte %zu", path, positions[i]);
            image[positions[i]] ^= 4;
            expect(salvage(image, bytes) <= most_lost);
            image[positions[i]] ^= 4;
        }
    }
    free(image);
}

static void one_bit_costs_one_record_at_most(void **state)
{
    (void)state;
    make_disk();
    snapshot("disk", "plain", FORCED, NSCLONE_OK);
    flip_around("plain", RECORD_BYTES);

    disk[5 << 20] = 0;
    write_file("disk", disk, DISK_BYTES);
    snapshot("disk", "child", OPTIONS(.parent = "plain"), NSCLONE_OK);
    flip_around("child", 2 * (uint64_t)RECORD_BYTES);
}

static void patches_survive_with_the_pages_below_them(void **state)
{
    size_t bytes = 0;
    size_t child_bytes = 0;

    (void)state;
    make_disk();
    snapshot("disk", "base", FORCED, NSCLONE_OK);
    for (size_t at = 0; at < DISK_BYTES; at += 100000)
        disk[at] ^= 0x80;
    write_file("disk", disk, DISK_BYTES);
    snapshot("disk", "patches", OPTIONS(.parent = "base"), NSCLONE_OK);
    flip_around("patches", 2 * (uint64_t)RECORD_BYTES);

    uint8_t *base = read_file("base", &bytes);
    uint8_t *child = read_file("patches", &child_bytes);

    write_file("base", base, bytes / 2);

    const uint64_t lost = salvage(child, child_bytes);

    expect(lost >= RECORD_BYTES && lost <= DISK_BYTES - RECORD_BYTES);
    free(base);
    free(child);
}

static void change_a_page_in_each_leaf(size_t page)
{
    for (size_t at = page * PAGE_BYTES; at < DISK_BYTES; at += LEAF_BYTES)
        disk[at] ^= 0x80;
    write_file("disk", disk, DISK_BYTES);
}

static void a_lost_patch_costs_only_its_own_pages(void **state)
{
    size_t bytes = 0;

    (void)state;
    make_disk();
    snapshot("disk", "first", FORCED, NSCLONE_OK);
    change_a_page_in_each_leaf(1);
    snapshot("disk", "second", OPTIONS(.parent = "first"), NSCLONE_OK);

    const off_t half = (off_t)number("image_bytes") / 2;

    change_a_page_in_each_leaf(2);
    snapshot("disk", "third", OPTIONS(.parent = "second"), NSCLONE_OK);
    assert_int_equal(truncate("second", half), 0);

    uint8_t *third = read_file("third", &bytes);

    expect(salvage(third, bytes) >= RECORD_BYTES);
    unlink("restored");
    restore("third", "restored", OPTIONS(.flags = NSCLONE_SALVAGE | NSCLONE_VERIFY), NSCLONE_PARTIAL);

    uint8_t *restored = read_file("restored", &bytes);

    /* The record in which the cut lies has its table, but fails its checksum. */
    for (size_t at = 2 * (size_t)RECORD_BYTES; at < DISK_BYTES; at += LEAF_BYTES)
        restored[at + PAGE_BYTES] ^= 0x80;
    expect(memcmp(restored + 2 * (size_t)RECORD_BYTES, disk + 2 * (size_t)RECORD_BYTES,
                  DISK_BYTES - 2 * (size_t)RECORD_BYTES) == 0);
    free(restored);
    free(third);
}

static void a_cut_or_a_gap_keeps_the_rest(void **state)
{
    size_t bytes = 0;

    (void)state;
    make_disk();
    snapshot("disk", "packed", OPTIONS(.flags = NSCLONE_PACKED), NSCLONE_OK);

    uint8_t *image = read_file("packed", &bytes);

    expect(salvage(image, bytes - 1) == 0);
    expect(salvage(image, bytes / 2) < DISK_BYTES / 2 + MIB);
    expect(salvage(image, 1300) == DISK_BYTES);
    memmove(image + bytes / 2, image + bytes / 2 + 1000, bytes - bytes / 2 - 1000);
    expect(salvage(image, bytes - 1000) <= RECORD_BYTES);
    free(image);
}

static void a_live_image_without_its_end_is_all_in_doubt(void **state)
{
    size_t bytes = 0;

    (void)state;
    make_disk();
    disk[0] = 0;
    snapshot("disk", "live",
             OPTIONS(.flags = NSCLONE_LIVE,
                     .on_pause = "dd if=/dev/zero of=disk bs=1 count=1 conv=notrunc status=none"),
             NSCLONE_OK);

    uint8_t *image = read_file("live", &bytes);

    expect(salvage(image, bytes) == 0);
    expect(salvage(image, bytes - 1) == 0);
    expect(salvage(image, bytes - 200) == DISK_BYTES);
    free(image);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_bit_costs_one_record_at_most),
        cmocka_unit_test(patches_survive_with_the_pages_below_them),
        cmocka_unit_test(a_lost_patch_costs_only_its_own_pages),
        cmocka_unit_test(a_cut_or_a_gap_keeps_the_rest),
        cmocka_unit_test(a_live_image_without_its_end_is_all_in_doubt),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
