/* Every way of damaging a small image is found. */
#include "support.h"

#include "base/crc32c.h"

#include <fcntl.h>

#define ONE_THREAD OPTIONS(.threads = 1)

static void make_disk(uint64_t size, uint64_t step, size_t bytes, uint64_t seed)
{
    const int fd = open("disk", O_WRONLY | O_CREAT | O_TRUNC, 0600);
    uint8_t *data = malloc(bytes);

    for (uint64_t at = 5000; at + bytes <= size; at += step) {
        fill_noise(data, bytes, seed++);
        assert_int_equal(pwrite(fd, data, bytes, (off_t)at), bytes);
    }
    assert_int_equal(ftruncate(fd, (off_t)size), 0);
    close(fd);
    free(data);
}

static uint8_t *image_of_disk(uint64_t flags, size_t *bytes)
{
    snapshot("disk", "image", OPTIONS(.flags = flags | NSCLONE_FORCE), NSCLONE_OK);
    verify("image", "disk", NULL, NSCLONE_OK);
    return read_file("image", bytes);
}

/* Through a pipe, so that the trailer cannot be looked at first. */
static void expect_damage_in_stream(const uint8_t *image, size_t bytes)
{
    char path[32];
    int ends[2];

    assert_int_equal(pipe(ends), 0);
    assert_int_equal(write(ends[1], image, bytes), bytes);
    close(ends[1]);
    snprintf(path, sizeof path, "/dev/fd/%d", ends[0]);
    verify(path, NULL, ONE_THREAD, NSCLONE_DAMAGED);
    close(ends[0]);
}

static void expect_damage(const uint8_t *image, size_t bytes)
{
    write_file("damaged", image, bytes);
    verify("damaged", NULL, ONE_THREAD, NSCLONE_DAMAGED);
}

static void every_cut_and_every_flipped_byte_is_found(void **state)
{
    size_t bytes = 0;

    (void)state;
    make_disk(700001, 300000, 40, 1);
    for (uint64_t flags = 0; flags <= NSCLONE_PACKED; flags += NSCLONE_PACKED) {
        uint8_t *image = image_of_disk(flags, &bytes);

        for (size_t at = 0; at < bytes; at++) {
            context("flags %d, byte %zu", (int)flags, at);
            if (at % 4 == 0 || is_long_run()) {
                expect_damage(image, at);
                expect_damage_in_stream(image, at);
            }
            image[at] ^= 1 << at % 8;
            expect_damage(image, bytes);
            image[at] ^= 1 << at % 8;
        }
        image[bytes] = 0;
        expect_damage(image, bytes + 1);
        expect_damage_in_stream(image, bytes + 1);
        free(image);
    }
}

/* The child has two patched leaves, and holds no data of the second. */
static void every_flipped_byte_of_a_patch_is_found(void **state)
{
    size_t bytes = 0;

    (void)state;
    make_disk(200000, 12288, 40, 1);
    snapshot("disk", "base", FORCED, NSCLONE_OK);

    const int fd = open("disk", O_WRONLY);

    assert_int_equal(pwrite(fd, "change", 6, 5000), 6);
    assert_int_equal(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 77824, 4096), 0);
    close(fd);
    snapshot("disk", "child", OPTIONS(.parent = "base"), NSCLONE_OK);
    assert_int_equal(number("data_bytes"), PAGE_BYTES);

    uint8_t *image = read_file("child", &bytes);

    for (size_t at = 0; at < bytes; at++) {
        context("byte %zu", at);
        expect_damage(image, at);
        image[at] ^= 1 << at % 8;
        expect_damage(image, bytes);
        image[at] ^= 1 << at % 8;
    }
    free(image);
}

static size_t next_record(const uint8_t *image, size_t bytes, size_t from)
{
    static const uint8_t magic[] = {0x5b, 0x2a, 0x4d, 0x18};
    const uint8_t *tag = memmem(image + from + 9, bytes - from - 9, "NSCR", 4);

    assert_non_null(tag);
    assert_memory_equal(tag - 8, magic, sizeof magic);
    return (size_t)(tag - 8 - image);
}

static void expect_damage_in_pieces(const uint8_t *const pieces[][2], size_t count)
{
    FILE *file = fopen("damaged", "wb");

    for (size_t i = 0; i < count; i++)
        fwrite(pieces[i][0], 1, (size_t)(pieces[i][1] - pieces[i][0]), file);
    fclose(file);
    verify("damaged", NULL, NULL, NSCLONE_DAMAGED);
}

static void records_cannot_be_dropped_repeated_swapped_or_borrowed(void **state)
{
    size_t bytes = 0;

    (void)state;
    make_disk(20 * MIB, MIB, MIB, 2);

    uint8_t *image = image_of_disk(NSCLONE_PACKED, &bytes);
    uint8_t *twin = image_of_disk(NSCLONE_PACKED, &bytes);
    const size_t second = next_record(image, bytes, next_record(image, bytes, 0));
    const size_t third = next_record(image, bytes, second);
    const uint8_t *a = image + second;
    const uint8_t *b = image + third;
    const uint8_t *c = image + next_record(image, bytes, third);
    const uint8_t *end = image + bytes;

    expect_damage_in_pieces((const uint8_t *const[][2]){{image, a}, {b, end}}, 2);
    expect_damage_in_pieces((const uint8_t *const[][2]){{image, b}, {a, end}}, 2);
    expect_damage_in_pieces((const uint8_t *const[][2]){{image, a}, {b, c}, {a, b}, {c, end}}, 4);
    expect_error("out of place");
    expect_damage_in_pieces((const uint8_t *const[][2]){{image, a}, {twin + second, twin + third}, {b, end}},
                            3);
    expect_error("another image");
    expect_damage_in_pieces((const uint8_t *const[][2]){{image, end}, {image, end}}, 2);
    free(image);
    free(twin);
}

static void damaged_data_never_reaches_the_target(void **state)
{
    struct drive *target = drive_new("plain");
    size_t bytes = 0;

    (void)state;
    make_disk(MIB, MIB, 100000, 3);

    uint8_t *image = image_of_disk(0, &bytes);

    image[bytes / 2] ^= 1;
    write_file("damaged", image, bytes);
    restore("damaged", target->name, NULL, NSCLONE_DAMAGED);
    image[bytes / 2] ^= 1;
    write_file("damaged", image, bytes - 1);
    restore("damaged", target->name, NULL, NSCLONE_DAMAGED);
    expect_counter(target, "changes", 0);
    drive_free(target);
    free(image);
}

/* The check value of the CRC catalogue, and the 32 zeros of RFC 3720. */
static void crc32c_gives_the_published_values(void **state)
{
    (void)state;
    assert_int_equal(crc32c((const uint8_t *)"123456789", 9), 0xe3069283);
    assert_int_equal(crc32c((const uint8_t[32]){0}, 32), 0x8a9136aa);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_cut_and_every_flipped_byte_is_found),
        cmocka_unit_test(every_flipped_byte_of_a_patch_is_found),
        cmocka_unit_test(records_cannot_be_dropped_repeated_swapped_or_borrowed),
        cmocka_unit_test(damaged_data_never_reaches_the_target),
        cmocka_unit_test(crc32c_gives_the_published_values),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
