/* Readers, filters and sinks compose, also in ways that no verb uses. */
#include "support.h"

#include "base/background_thread.h"
#include "delta/parent.h"
#include "delta/unchanged_filter.h"
#include "image/input_window.h"
#include "source/source.h"
#include "stream/image_writer.h"
#include "target/target_digests.h"

#define DISK_BYTES (48 * MIB) /* more batches than a pipeline holds */
#define CHANGED_AT (21 * MIB + 100)

static uint8_t disk[DISK_BYTES];
static struct task task;
static struct error error;
static struct extent_list lost;
static struct losses losses = {.extents = &lost};

static void succeeds(bool ok)
{
    if (!ok)
        print_error("%s\n", error.message);
    assert_true(ok);
}

/* The file "disk" and its image, and "stale", which differs from them in one byte. */
static int make_files(void **state)
{
    (void)state;
    fill_noise(disk, sizeof disk, 1);
    disk[CHANGED_AT] ^= 1;
    write_file("stale", disk, sizeof disk);
    disk[CHANGED_AT] ^= 1;
    write_file("disk", disk, sizeof disk);
    snapshot("disk", "image", FORCED, NSCLONE_OK);
    task_begin(&task, (struct task_callbacks){0}, 2, 0);
    return 0;
}

static void expect_the_disk(const char *path)
{
    size_t bytes = 0;
    uint8_t *found = read_file(path, &bytes);

    expect(bytes == sizeof disk && memcmp(found, disk, bytes) == 0);
    free(found);
}

static struct image_reader *open_image(const char *path, enum image_view view)
{
    struct image_reader *image =
        image_reader_open(&task, path, (struct image_settings){.view = view}, &error);

    succeeds(image != NULL);
    return image;
}

static bool count_data(void *bytes, const struct batch *batch, struct error *unused)
{
    (void)unused;
    *(uint64_t *)bytes += batch_bytes_of(batch, EXTENT_DATA);
    return true;
}

static void take_and_close(struct stream *stream, int batches)
{
    struct batch *batch = NULL;

    succeeds(stream != NULL);
    for (int i = 0; i < batches; i++)
        succeeds(stream_next(stream, &batch, &error) && batch != NULL);
    stream_close(stream);
    succeeds(task_tick(&task, &error));
}

static void a_stream_that_is_closed_early_leaves_the_job_running(void **state)
{
    struct image_reader *image = open_image("image", VIEW_DISK);
    struct source source = {0};
    uint64_t data_bytes = 0;

    (void)state;
    succeeds(image_reader_merge(image, &error));
    succeeds(source_open(&source, &task, "disk", (struct source_settings){0}, &error));
    for (int batches = 0; batches < 4; batches++) {
        struct source_map map = {0};

        take_and_close(image_reader_stream(image, (struct image_stream_settings){0}, &error), batches);
        succeeds(source_open_map(&source, &map, &error));
        take_and_close(device_reader_open(&task, source_reader_settings(&source, &map), &error), batches);
        source_map_close(&map);
    }
    succeeds(
        image_reader_for_each(image, (struct image_stream_settings){0}, count_data, &data_bytes, &error));
    assert_int_equal(data_bytes, DISK_BYTES);
    source_close(&source);
    image_reader_close(image);
}

/* More of them wait than the input has windows for, and than the list holds. */
static void copies_that_are_put_off_get_the_right_bytes(void **state)
{
    static const uint64_t steps[] = {3 * MIB + 1, 5000};
    static struct deferred_copies copies;
    static uint8_t found[DISK_BYTES];

    (void)state;
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        struct input *input = input_open(&task, "disk", (struct input_settings){0}, &error);

        succeeds(input != NULL);
        memset(found, 0, sizeof found);
        for (uint64_t at = 0; at < DISK_BYTES; at += steps[i])
            succeeds(
                input_read_deferred(input, found + at, min_u64(steps[i], DISK_BYTES - at), &copies, &error));
        expect(memcmp(found, disk, sizeof disk) != 0);
        deferred_copies_run(&copies);
        expect(memcmp(found, disk, sizeof disk) == 0);
        input_close(input);
    }
}

static bool wait_for_ever(void *context, struct error *stopped)
{
    return task_sleep(context, 1e9, stopped);
}

/* As the request for a map's next ranges does while a path reconnects. */
static void work_in_the_background_can_be_ended_alone(void **state)
{
    struct background_thread background = {0};

    (void)state;
    background_start(&background, wait_for_ever, &task);
    background_cancel(&background);
    succeeds(task_tick(&task, &error));
}

/* Gives the bytes that it has written. */
static uint64_t restore_with_delta(const char *path, enum image_view view, const char *onto)
{
    struct image_reader *image = open_image(path, view);
    const struct contents contents = {
        .disk = image->header->disk, .has_passes = header_has(image->header, FEATURE_PASSES), .image = image};
    const struct target_settings settings = {.consent = CONSENT_GIVEN, .delta = true, .verify = true};
    struct target target = {0};
    struct target_digests digests = {0};

    succeeds(target_open(&target, &task, onto, contents, settings, &losses, &error));
    succeeds(target_digests_start(&digests, &target, &error));

    struct stream *stream = image_reader_stream(image, (struct image_stream_settings){0}, &error);

    succeeds(stream != NULL &&
             filter_drop_unchanged(stream, &digests.baseline.leaves, target.sink.fingerprint_key, &error));
    succeeds(target.sink.write(&target.sink, stream, &error));

    /* A live copy's forecast rests on this count. */
    expect(stream != NULL && stream->data_bytes == target.result.data_bytes);
    stream_close(stream);
    succeeds(baseline_finish(&digests.baseline, &error));
    succeeds(target_finish(&target, decoder_trailer(image->decoder)->digest, &error));
    target_digests_close(&digests);
    target_close(&target, NULL);
    image_reader_close(image);
    return target.result.written_bytes;
}

static void a_restore_can_have_the_filter_of_delta(void **state)
{
    (void)state;
    assert_int_equal(restore_with_delta("image", VIEW_DISK, "stale"), PAGE_BYTES);
    expect_the_disk("stale");
}

/* The second pass puts back what the target held at first, after the first pass has overwritten that. */
static void the_filter_of_delta_keeps_all_of_a_later_pass(void **state)
{
    (void)state;
    snapshot("disk", "live",
             OPTIONS(.flags = NSCLONE_LIVE,
                     .on_pause = "dd if=/dev/zero of=disk bs=64K seek=767 count=1 conv=notrunc status=none"),
             NSCLONE_OK);
    memset(disk + DISK_BYTES - LEAF_BYTES, 0, LEAF_BYTES);
    write_file("stale", disk, sizeof disk);
    restore_with_delta("live", VIEW_FILE, "stale");
    expect_the_disk("stale");
}

static void an_image_can_become_an_incremental_of_another(void **state)
{
    struct image_reader *image = open_image("image", VIEW_DISK);
    struct image_header header = {.disk = image->header->disk, .map = image->header->map};
    struct disk_summary summary = {.map = header.map, .has_digest = true};
    struct parent parent = {0};
    struct image_writer writer;

    (void)state;
    snapshot("stale", "base", FORCED, NSCLONE_OK);
    succeeds(parent_open(&parent, &task, "base", &(struct keys){0}, &error) &&
             parent_link(&parent, &header, &error));

    image_writer_init(&writer, &task, "child", &losses);
    succeeds(image_writer_begin(&writer, output_to_file(&task, "child", false, 0, &error), header,
                                (struct image_writer_settings){.level = 1}, &error));
    succeeds(parent_start_baseline(&parent, writer.sink.fingerprint_key, &error));

    struct stream *stream = image_reader_stream(image, (struct image_stream_settings){0}, &error);

    succeeds(stream != NULL &&
             filter_drop_unchanged(stream, &parent.baseline.leaves, writer.sink.fingerprint_key, &error));
    succeeds(writer.sink.write(&writer.sink, stream, &error));
    stream_close(stream);
    memcpy(summary.digest, decoder_trailer(image->decoder)->digest, DIGEST_BYTES);
    succeeds(image_writer_finish(&writer, &summary, &error) && image_writer_publish(&writer, &error));
    image_writer_close(&writer);
    parent_close(&parent);
    image_reader_close(image);

    assert_int_equal(writer.result.contents.bytes[EXTENT_DATA], PAGE_BYTES);
    restore("child", "restored", NULL, NSCLONE_OK);
    expect_the_disk("restored");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_stream_that_is_closed_early_leaves_the_job_running, make_files),
        cmocka_unit_test_setup(copies_that_are_put_off_get_the_right_bytes, make_files),
        cmocka_unit_test_setup(work_in_the_background_can_be_ended_alone, make_files),
        cmocka_unit_test_setup(a_restore_can_have_the_filter_of_delta, make_files),
        cmocka_unit_test_setup(the_filter_of_delta_keeps_all_of_a_later_pass, make_files),
        cmocka_unit_test_setup(an_image_can_become_an_incremental_of_another, make_files),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
