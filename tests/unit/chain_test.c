/* Incrementals and --delta on namespaces. */
#include "support.h"

#include "image/digest.h"
#include "image/format.h"

#include <sys/stat.h>

static uint64_t seed = 1;

static void change_drive(const struct drive *drive)
{
    static uint8_t data[64 * 4096];
    const uint64_t blocks = drive_get(drive, "blocks");

    for (int i = 0; i < 10; i++) {
        const uint64_t count = 1 + random_below(&seed, 64);
        const uint64_t lba = random_below(&seed, blocks - count);

        fill_noise(data, sizeof data, random_next(&seed));
        if (i % 3 == 0 && drive_get(drive, "metadata_size") != 0)
            emu_poke_metadata(drive->emu, 1, lba, count, data);
        else
            emu_poke(drive->emu, 1, lba, count, i % 4 == 1 ? NULL : data);
    }
}

static void chains_and_deltas_follow_a_namespace(void **state)
{
    static const char *const formats[] = {"odd",
                                          "no-map",
                                          "big-npwg",
                                          "dulbe",
                                          "plain,metadata_size=8,protection=3",
                                          "4k,metadata_size=64,extended"};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        struct drive *source = drive_with("%s,size=12M", formats[i]);
        struct drive *restored = drive_with("%s,size=12M", formats[i]);
        struct drive *mirror = drive_with("%s,size=12M", formats[i]);
        const char *names[] = {"0", "1", "2", "3"};

        context("%s", formats[i]);
        emu_fill(mirror->emu, 9);
        for (size_t step = 0; step < COUNT_OF(names); step++) {
            if (step % 2 == 0)
                emu_fill(source->emu, step);
            change_drive(source);
            snapshot(source->name, names[step],
                     OPTIONS(.flags = NSCLONE_FORCE, .parent = step > 0 ? names[step - 1] : NULL),
                     NSCLONE_OK);
            restore(names[step], restored->name,
                    OPTIONS(.flags = NSCLONE_FORCE | NSCLONE_VERIFY | (step % 3 != 0 ? NSCLONE_DELTA : 0)),
                    NSCLONE_OK);
            expect(step != 1 || number("written_bytes") < 3 * MIB);
            migrate(source->name, mirror->name,
                    OPTIONS(.flags = NSCLONE_FORCE | NSCLONE_DELTA | NSCLONE_VERIFY), NSCLONE_OK);
            expect(step % 2 == 0 || number("written_bytes") < 3 * MIB);
            emu_power_cut(mirror->emu);
            expect_copy(source, restored);
            expect_copy(source, mirror);
            if (drive_get(source, "metadata_size") != 0) {
                expect_metadata(source, restored, 1);
                expect_metadata(source, mirror, 1);
            }
        }
        drive_free(source);
        drive_free(restored);
        drive_free(mirror);
    }
}

/* With a fitting checksum, as someone who meant it would. */
static void name_parent(const char *path, const char *name)
{
    const size_t frame_bytes = FRAME_HEAD_BYTES + HEADER_2_CONTENT_BYTES;
    struct hasher hasher = {0};
    struct error error;
    size_t bytes = 0;
    uint8_t *image = read_file(path, &bytes);
    uint8_t *frame = image + PACKED_MAGIC_BYTES;

    snprintf((char *)frame + FRAME_HEAD_BYTES + HEADER_CONTENT_BYTES - 256, 256, "%s", name);
    hasher_begin(&hasher);
    hasher_add(&hasher, frame, frame_bytes);
    assert_true(hasher_end(&hasher, frame + frame_bytes, &error));
    hasher_close(&hasher);
    write_file(path, image, bytes);
    free(image);
}

static void the_name_of_a_parent_cannot_lead_out_of_the_folder(void **state)
{
    (void)state;
    assert_int_equal(mkdir("folder", 0700), 0);
    write_file("small", "data", 4);
    snapshot("small", "base", FORCED, NSCLONE_OK);
    snapshot("small", "folder/child", OPTIONS(.parent = "base"), NSCLONE_OK);
    expect_warning("beside");
    name_parent("folder/child", "../base");
    restore("folder/child", "escaped", NULL, NSCLONE_DAMAGED);
    expect_error("beside it");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(chains_and_deltas_follow_a_namespace),
        cmocka_unit_test(the_name_of_a_parent_cannot_lead_out_of_the_folder),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
