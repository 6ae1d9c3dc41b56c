#include "support.h"

#include <inttypes.h>
#include <libfdisk/libfdisk.h>
#include <sys/stat.h>

static char current[256];
static char warnings[16384];
static struct nsclone_report *report;

int run_cases(const struct CMUnitTest *cases, size_t count, CMFixtureFunction set_up, int argc, char **argv)
{
    if (argc < 2)
        return _cmocka_run_group_tests(argv[0], cases, count, set_up, NULL) != 0;
    if (strcmp(argv[1], "--list") == 0) {
        for (size_t i = 0; i < count; i++)
            puts(cases[i].name);
        return 0;
    }
    for (size_t i = 0; i < count; i++)
        if (strcmp(argv[1], cases[i].name) == 0)
            return _cmocka_run_group_tests(argv[0], &cases[i], 1, set_up, NULL) != 0;
    fprintf(stderr, "%s has no case %s; --list names them\n", argv[0], argv[1]);
    return 2;
}

bool is_long_run(void)
{
    const char *value = getenv("LONG");

    return value != NULL && value[0] != '\0';
}

void context(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(current, sizeof current, format, arguments);
    va_end(arguments);
}

#define complain(format, ...)                                  \
    do {                                                       \
        print_error("%s: " format "\n", current, __VA_ARGS__); \
        _fail(__FILE__, __LINE__);                             \
        abort();                                               \
    } while (0)

static void collect(void *unused, enum nsclone_note kind, const char *note)
{
    (void)unused;
    if (kind == NSCLONE_NOTE_WARNING)
        snprintf(strchr(warnings, '\0'), sizeof warnings - strlen(warnings), "%s\n", note);
}

static struct nsclone_options begin(const struct nsclone_options *given)
{
    struct nsclone_options options = given != NULL ? *given : (struct nsclone_options)NSCLONE_OPTIONS_INIT;

    nsclone_report_free(report);
    warnings[0] = '\0';
    options.note = collect;
    return options;
}

static void end(const char *job, enum nsclone_status got, enum nsclone_status wanted)
{
    if (got != wanted)
        complain("%s gave %d, not %d: %s", job, got, wanted,
                 got != NSCLONE_OK ? nsclone_report_error(report) : "");
}

void snapshot(const char *source, const char *image, struct nsclone_options *options,
              enum nsclone_status status)
{
    const struct nsclone_options ours = begin(options);

    end("snapshot", nsclone_snapshot(source, image, &ours, &report), status);
}

void restore(const char *image, const char *target, struct nsclone_options *options,
             enum nsclone_status status)
{
    const struct nsclone_options ours = begin(options);

    end("restore", nsclone_restore(image, target, &ours, &report), status);
}

void verify(const char *image, const char *against, struct nsclone_options *options,
            enum nsclone_status status)
{
    const struct nsclone_options ours = begin(options);

    end("verify", nsclone_verify(image, against, &ours, &report), status);
}

void probe(const char *device, enum nsclone_status status)
{
    const struct nsclone_options ours = begin(NULL);

    end("probe", nsclone_probe(device, &ours, &report), status);
}

void migrate(const char *source, const char *target, struct nsclone_options *options,
             enum nsclone_status status)
{
    const struct nsclone_options ours = begin(options);

    end("migrate", nsclone_migrate(source, target, &ours, &report), status);
}

void map(const char *source, struct nsclone_options *options, enum nsclone_status status)
{
    const struct nsclone_options ours = begin(options);

    end("map", nsclone_map(source, &ours, &report), status);
}

void expect_extent(uint64_t start, uint64_t length)
{
    struct nsclone_extent extent;

    assert_true(nsclone_report_next_extent(report, &extent));
    if (extent.start_bytes != start || extent.length_bytes != length)
        complain("wanted the extent %" PRIu64 "+%" PRIu64 ", got %" PRIu64 "+%" PRIu64, start, length,
                 extent.start_bytes, extent.length_bytes);
}

struct drive *drive_with(const char *format, ...)
{
    char settings[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(settings, sizeof settings, format, arguments);
    va_end(arguments);
    return drive_new(settings);
}

static const struct nsclone_fact *fact(const char *key)
{
    const struct nsclone_fact *found = nsclone_report_find(report, key);

    if (found == NULL)
        complain("the report has no %s", key);
    return found;
}

uint64_t number(const char *key)
{
    return fact(key)->number;
}

const char *text(const char *key)
{
    return fact(key)->text;
}

void expect_error(const char *part)
{
    if (strstr(nsclone_report_error(report), part) == NULL)
        complain("'%s' is not in the error: %s", part, nsclone_report_error(report));
}

void expect_warning(const char *part)
{
    if (part != NULL ? strstr(warnings, part) == NULL : warnings[0] != '\0')
        complain("wanted the warning '%s', got: %s", part != NULL ? part : "", warnings);
}

void expect_counter(const struct drive *drive, const char *counter, uint64_t value)
{
    if (drive_get(drive, counter) != value)
        complain("%s is %" PRIu64 ", not %" PRIu64, counter, drive_get(drive, counter), value);
}

void expect_that(bool condition, const char *what)
{
    if (!condition)
        complain("not true: %s", what);
}

void expect_metadata(const struct drive *source, const struct drive *target, uint32_t nsid)
{
    const uint64_t bytes = drive_get(source, "metadata_size");
    uint8_t wanted[256];
    uint8_t got[256];

    expect(emu_get_in(target->emu, nsid, "metadata_size") == bytes);
    for (uint64_t lba = 0; lba < drive_get(source, "blocks"); lba++) {
        emu_peek_metadata(source->emu, 1, lba, 1, wanted);
        emu_peek_metadata(target->emu, nsid, lba, 1, got);
        if (memcmp(wanted, got, bytes) != 0)
            complain("the metadata differs in block %" PRIu64, lba);
    }
}

void expect_copy(const struct drive *source, const struct drive *target)
{
    expect_copy_in(source, target, 1);
}

void expect_copy_in(const struct drive *source, const struct drive *target, uint32_t nsid)
{
    static uint8_t wanted[LEAF_BYTES];
    static uint8_t got[LEAF_BYTES];
    const uint64_t block = drive_get(source, "block_size");
    const uint64_t blocks = drive_get(source, "blocks");
    const uint64_t target_block = emu_get_in(target->emu, nsid, "block_size");

    for (uint64_t lba = 0; lba < blocks; lba++) {
        const uint64_t offset = lba * block;

        if (emu_is_allocated(source->emu, 1, lba))
            emu_peek(source->emu, 1, lba, 1, wanted);
        else
            memset(wanted, 0, block);
        emu_peek(target->emu, nsid, offset / target_block, (block + target_block - 1) / target_block, got);
        if (memcmp(wanted, got + offset % target_block, block) != 0)
            complain("the target differs in block %" PRIu64, lba);
    }
}

uint8_t *read_file(const char *path, size_t *bytes)
{
    FILE *file = fopen(path, "rb");
    struct stat status;

    if (file == NULL || fstat(fileno(file), &status) != 0)
        complain("cannot open %s", path);
    *bytes = (size_t)status.st_size;

    uint8_t *data = malloc(*bytes + 1);

    assert_int_equal(fread(data, 1, *bytes, file), *bytes);
    fclose(file);
    return data;
}

/* Unlinking first spares ext4 the sync that it makes when a file is truncated and rewritten. */
void write_file(const char *path, const void *data, size_t bytes)
{
    unlink(path);

    FILE *file = fopen(path, "wb");

    assert_non_null(file);
    assert_int_equal(fwrite(data, 1, bytes, file), bytes);
    assert_int_equal(fclose(file), 0);
}

void fill_noise(uint8_t *data, size_t bytes, uint64_t seed)
{
    for (size_t at = 0; at < bytes; at += sizeof(uint64_t)) {
        const uint64_t word = random_next(&seed);

        memcpy(data + at, &word, min_u64(sizeof word, bytes - at));
    }
}

void partition_file(const char *path, const char *table, uint32_t sector_size)
{
    struct fdisk_context *fdisk = fdisk_new_context();
    FILE *text = fmemopen((void *)table, strlen(table), "r");

    fdisk_save_user_sector_size(fdisk, sector_size, sector_size);
    fdisk_disable_dialogs(fdisk, 1);
    assert_int_equal(fdisk_assign_device(fdisk, path, 0), 0);

    struct fdisk_script *script = fdisk_new_script(fdisk);

    assert_int_equal(fdisk_script_read_file(script, text), 0);
    assert_int_equal(fdisk_apply_script(fdisk, script), 0);
    assert_int_equal(fdisk_write_disklabel(fdisk), 0);
    fdisk_set_script(fdisk, NULL);
    fdisk_unref_script(script);
    fdisk_deassign_device(fdisk, 1);
    fdisk_unref_context(fdisk);
    fclose(text);
}
