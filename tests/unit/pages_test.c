/* Changes of single pages: a seeded model of a disk, against which every way of reading a chain is checked.
 */
#include "support.h"

#include "digest/disk_digest.h"

#include <fcntl.h>

enum {
    SIZE_MOST = 6 << 20, /* more than one batch */
    POINTS = 8,
    SEEDS = 3,
    CHANGES_A_POINT = 24,
};

#define WAIT_FOR_CHANGE "touch paused; until rm changed 2>/dev/null; do sleep 0.01; done"

struct model {
    uint8_t bytes[SIZE_MOST];
    uint64_t size;
};

static struct model disk;
static struct model points[POINTS];
static uint64_t seed;

static void write_range(int fd, uint64_t start, uint64_t length)
{
    assert_int_equal(pwrite(fd, disk.bytes + start, length, (off_t)start), length);
}

static void resize(int fd, uint64_t size)
{
    if (size < disk.size)
        memset(disk.bytes + size, 0, disk.size - size);
    disk.size = size;
    assert_int_equal(ftruncate(fd, (off_t)size), 0);
}

/* Half of the changes are near the end of the disk or of the first batch, so that they meet. */
static struct range choose_range(uint64_t unit, uint64_t most_units)
{
    const uint64_t anywhere = random_below(&seed, disk.size);
    const uint64_t edges[] = {disk.size, 4 * MIB + LEAF_BYTES};
    const uint64_t near_edge = edges[random_below(&seed, 2)] - 1 - random_below(&seed, 2 * LEAF_BYTES);
    const uint64_t start = align_down(random_below(&seed, 2) == 0 ? anywhere : near_edge, unit);

    return (struct range){start, min_u64(start + unit * (1 + random_below(&seed, most_units)), disk.size)};
}

static void change_once(int fd)
{
    const uint64_t kind = random_below(&seed, 10);
    const struct range range =
        kind == 0 ? choose_range(1, 5000) : choose_range(PAGE_BYTES, kind == 1 ? 20 : 3);
    const uint64_t length = range.end - range.start;

    if (kind == 1 || kind == 2) {
        memset(disk.bytes + range.start, 0, length);
        assert_int_equal(
            fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)range.start, (off_t)length), 0);
        return;
    }
    if (kind == 3)
        memset(disk.bytes + range.start, 0, length);
    else if (kind != 4) /* which writes the same again */
        fill_noise(disk.bytes + range.start, length, random_next(&seed));
    write_range(fd, range.start, length);
}

static void change_disk(bool may_resize)
{
    static const uint64_t units[] = {1, SECTOR_BYTES, PAGE_BYTES, LEAF_BYTES};
    const int fd = open("disk", O_WRONLY);

    if (may_resize && random_below(&seed, 2) == 0)
        resize(fd, align_down(SIZE_MOST - random_below(&seed, 3 * LEAF_BYTES),
                              units[random_below(&seed, COUNT_OF(units))]));
    for (int i = 0; i < CHANGES_A_POINT; i++)
        change_once(fd);
    close(fd);
}

static void expect_file(const char *path, const struct model *model)
{
    size_t bytes = 0;
    uint8_t *found = read_file(path, &bytes);

    expect(bytes == model->size && memcmp(found, model->bytes, bytes) == 0);
    free(found);
}

static void expect_restore(const char *image, uint64_t flags, const struct model *model)
{
    unlink("restored");
    restore(image, "restored", OPTIONS(.flags = flags), NSCLONE_OK);
    expect_file("restored", model);
}

static void expect_random_reads(const char *image, const struct model *model)
{
    static uint8_t found[SIZE_MOST];
    struct nsclone_report *report = NULL;
    struct nsclone_reader *reader = NULL;

    expect(nsclone_reader_open(image, NULL, &reader, &report) == NSCLONE_OK);
    nsclone_report_free(report);
    for (int i = 0; i < 50; i++) {
        const uint64_t start = random_below(&seed, model->size);
        const uint64_t length = min_u64(random_below(&seed, 200000), model->size - start);

        expect(nsclone_reader_read(reader, found, length, start, NULL) == NSCLONE_OK);
        expect(memcmp(found, model->bytes + start, length) == 0);
    }
    expect(nsclone_reader_read(reader, found, model->size, 0, NULL) == NSCLONE_OK);
    expect(memcmp(found, model->bytes, model->size) == 0);
    nsclone_reader_close(reader);
}

static bool change_before_the_last_pass(void *changed, const struct nsclone_progress *progress)
{
    (void)progress;
    if (!*(bool *)changed && unlink("paused") == 0) {
        *(bool *)changed = true;
        change_disk(false);
        write_file("changed", "", 0);
    }
    return true;
}

/* A live image is changed once more between its passes. */
static void add_point(const char *image, const char *parent, bool is_live)
{
    bool changed = false;
    struct nsclone_options options = *OPTIONS(.flags = NSCLONE_FORCE, .parent = parent);

    if (is_live) {
        options.flags |= NSCLONE_LIVE;
        options.on_pause = WAIT_FOR_CHANGE;
        options.progress = change_before_the_last_pass;
        options.context = &changed;
    }
    snapshot("disk", image, &options, NSCLONE_OK);
    expect(changed == is_live);
}

static void every_point_of_a_chain_restores_exactly(void **state)
{
    static const char *const names[POINTS] = {"0", "1", "2", "3", "4", "5", "6", "7"};
    char digest[2 * DIGEST_BYTES + 1];

    (void)state;
    for (uint64_t first_seed = 1; first_seed <= SEEDS; first_seed++) {
        seed = first_seed;
        disk.size = SIZE_MOST;
        fill_noise(disk.bytes, disk.size, seed);
        write_file("disk", disk.bytes, disk.size);
        write_file("mirror", "old", 3);

        /* A chain that starts with a plain snapshot has no fingerprints at its base. */
        for (size_t i = 0; i < POINTS; i++) {
            context("seed %d, making point %zu", (int)first_seed, i);
            change_disk(true);
            add_point(names[i], i > 0 ? names[i - 1] : NULL, (i + first_seed) % 3 == 2);
            expect(i == 0 || number("data_bytes") < MIB);
            points[i] = disk;

            snprintf(digest, sizeof digest, "%s", text("digest"));
            assert_int_equal(truncate("mirror", (off_t)(disk.size - random_below(&seed, 2) * 10000)), 0);
            migrate("disk", "mirror", OPTIONS(.flags = NSCLONE_FORCE | NSCLONE_DELTA), NSCLONE_OK);
            assert_string_equal(text("digest"), digest);
            expect_file("mirror", &disk);
        }
        for (size_t i = 0; i < POINTS; i++) {
            context("seed %d, reading point %zu", (int)first_seed, i);
            expect_restore(names[i], i % 2 == 0 ? 0 : NSCLONE_SALVAGE, &points[i]);
            expect_random_reads(names[i], &points[i]);
        }
        verify(names[POINTS - 1], "disk", NULL, NSCLONE_OK);
    }
}

/* Each image holds one long run that ends in the same leaf. Their frames together are more than a batch has
 * room for. */
static void one_leaf_can_need_the_large_frames_of_many_images(void **state)
{
    static const char *const names[] = {"0", "1", "2", "3", "4"};

    (void)state;
    disk.size = 4 * MIB;
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        fill_noise(disk.bytes, disk.size - i * PAGE_BYTES, 100 + i);
        write_file("disk", disk.bytes, disk.size);
        add_point(names[i], i > 0 ? names[i - 1] : NULL, false);
        assert_int_equal(number("data_bytes"), disk.size - i * PAGE_BYTES);
    }
    expect_restore("4", 0, &disk);
    expect_random_reads("4", &disk);
}

static void a_changed_block_travels_alone_and_with_its_metadata(void **state)
{
    static const char *const formats[] = {"plain,metadata_size=8,protection=3",
                                          "4k,metadata_size=64,extended",
                                          "plain,block_size=16384,metadata_size=16", "plain,block_size=8192"};

    (void)state;
    fill_noise(disk.bytes, MIB, 1);
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        struct drive *source = drive_with("%s,size=1M", formats[i]);
        struct drive *mirror = drive_with("%s,size=1M", formats[i]);
        struct drive *restored = drive_with("%s,size=1M", formats[i]);
        const uint64_t unit = max_u64(drive_get(source, "block_size"), PAGE_BYTES);
        const uint64_t blocks = drive_get(source, "blocks");
        const bool has_metadata = drive_get(source, "metadata_size") != 0;

        context("%s", formats[i]);
        emu_poke(source->emu, 1, 0, blocks, disk.bytes);
        if (has_metadata)
            emu_poke_metadata(source->emu, 1, 0, blocks, disk.bytes + 1);
        snapshot(source->name, "base", FORCED, NSCLONE_OK);
        migrate(source->name, mirror->name, FORCED, NSCLONE_OK);

        /* One block changes its data, and another only its metadata. */
        emu_poke(source->emu, 1, 1, 1, disk.bytes + 2);
        if (has_metadata)
            emu_poke_metadata(source->emu, 1, blocks - 2, 1, disk.bytes + 3);
        snapshot(source->name, "child", OPTIONS(.flags = NSCLONE_FORCE, .parent = "base"), NSCLONE_OK);
        assert_int_equal(number("data_bytes"), has_metadata ? 2 * unit : unit);
        migrate(source->name, mirror->name, OPTIONS(.flags = NSCLONE_FORCE | NSCLONE_DELTA), NSCLONE_OK);
        assert_int_equal(number("written_bytes"), has_metadata ? 2 * unit : unit);

        restore("child", restored->name, FORCED, NSCLONE_OK);
        expect_copy(source, restored);
        expect_copy(source, mirror);
        if (has_metadata) {
            expect_metadata(source, restored, 1);
            expect_metadata(source, mirror, 1);
        }
        drive_free(source);
        drive_free(mirror);
        drive_free(restored);
    }
}

struct pause_change {
    struct drive *drive;
    uint64_t block;
};

static bool change_around_block(void *argument, const struct nsclone_progress *progress)
{
    const struct pause_change *change = argument;

    (void)progress;
    if (unlink("paused") == 0) {
        emu_poke(change->drive->emu, 1, change->block - 1, 1, disk.bytes + 5);
        emu_poke(change->drive->emu, 1, change->block + 2, 1, disk.bytes + 6);
        write_file("changed", "", 0);
    }
    return true;
}

/* The parent has the block as a zero extent, and the live image as an unchanged block of data. It comes late
 * on the disk, so that its batch has held other metadata before. */
static void a_large_block_of_zeros_in_a_patched_leaf_has_metadata_of_zeros(void **state)
{
    enum {
        BLOCK_BYTES = 16384,
        BLOCKS = 4096,
        STEP = 256,
    };
    static const uint8_t zeros[2 * BLOCK_BYTES];
    struct drive *source = drive_with("plain,block_size=%d,metadata_size=16,size=64M", BLOCK_BYTES);
    struct drive *restored = drive_with("plain,block_size=%d,metadata_size=16,size=64M", BLOCK_BYTES);
    struct pause_change change = {source, BLOCKS - 100};

    (void)state;
    fill_noise(disk.bytes, SIZE_MOST, 1);
    for (uint64_t block = 0; block < BLOCKS; block += STEP) {
        emu_poke(source->emu, 1, block, STEP, disk.bytes);
        emu_poke_metadata(source->emu, 1, block, STEP, disk.bytes + 1);
    }
    emu_poke(source->emu, 1, change.block - 1, 2, zeros);
    emu_poke_metadata(source->emu, 1, change.block - 1, 2, zeros);
    snapshot(source->name, "base", FORCED, NSCLONE_OK);

    emu_poke(source->emu, 1, change.block - 1, 1, disk.bytes + 4);
    snapshot(source->name, "child",
             OPTIONS(.flags = NSCLONE_FORCE | NSCLONE_LIVE, .parent = "base", .on_pause = WAIT_FOR_CHANGE,
                     .progress = change_around_block, .context = &change),
             NSCLONE_OK);
    restore("child", restored->name, FORCED, NSCLONE_OK);
    expect_copy(source, restored);
    expect_metadata(source, restored, 1);
    drive_free(source);
    drive_free(restored);
}

/* A live pass looks up only its changed leaves among those of the earlier passes. */
static void skipping_through_layers_finds_each_leaf(void **state)
{
    enum {
        LEAVES = 6000
    };
    static uint8_t newest_layer[LEAVES];
    static struct batch batch;
    struct disk_digest digest = {0};
    struct error error;

    (void)state;
    seed = 1;
    disk_digest_begin(&digest, LEAVES * LEAF_BYTES, KEEP_FINGERPRINTS);
    for (uint8_t layer = 1; layer <= 3; layer++) {
        for (uint64_t leaf = 0; leaf < LEAVES;) {
            const bool has_data =
                layer == 1 ? leaf < LEAVES / 2 || random_below(&seed, 2) == 0 : random_below(&seed, 4) == 0;
            const uint64_t end = has_data ? leaf + 1 : min_u64(leaf + 1 + random_below(&seed, 9), LEAVES);

            batch_reset(&batch, leaf * LEAF_BYTES);
            batch_append(&batch,
                         has_data     ? EXTENT_DATA
                         : layer == 1 ? EXTENT_HOLE
                                      : EXTENT_UNCHANGED,
                         end * LEAF_BYTES);
            expect(batch_lay_out(&batch, PAGE_BYTES));
            batch.leaves[0].fingerprints[LEAF_PAGES - 1] = leaf * 4 + layer;
            newest_layer[leaf] = has_data ? layer : newest_layer[leaf];
            expect(disk_digest_add(&digest, &batch, &error));
            leaf = end;
        }
    }
    for (uint64_t stride = 1; stride < LEAVES; stride = stride * 3 / 2 + 1) {
        struct leaf_iterator *leaves = disk_digest_leaves(&digest, &error);
        struct leaf_digest found = {0};

        for (uint64_t leaf = stride; leaf < LEAVES; leaf += 1 + random_below(&seed, stride)) {
            (leaves->skip)(leaves, leaf * LEAF_BYTES);
            expect(found.range.end > leaf * LEAF_BYTES || leaves->next(leaves, &found, &error));
            expect(found.range.start <= leaf * LEAF_BYTES && leaf * LEAF_BYTES < found.range.end);
            assert_int_equal(found.fingerprints[LEAF_PAGES - 1],
                             newest_layer[leaf] != 0 ? leaf * 4 + newest_layer[leaf] : 0);
        }
        free(leaves);
    }
    disk_digest_close(&digest);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_point_of_a_chain_restores_exactly),
        cmocka_unit_test(one_leaf_can_need_the_large_frames_of_many_images),
        cmocka_unit_test(a_changed_block_travels_alone_and_with_its_metadata),
        cmocka_unit_test(a_large_block_of_zeros_in_a_patched_leaf_has_metadata_of_zeros),
        cmocka_unit_test(skipping_through_layers_finds_each_leaf),
    };

    return run_cases(tests, COUNT_OF(tests), NULL, argc, argv);
}
