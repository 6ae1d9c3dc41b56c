/* A record is a list of attributes. A large attribute lists the runs of clusters that hold its value, and may
 * continue in extension records, each of which names its file's base record. So one scan of the table finds
 * every run, the table's own included, without following the files' lists of attributes. */
#include "map/fs/ntfs_mft.h"

#include "base/bytes.h"

#include <ctype.h>
#include <inttypes.h>

#define RECORD_NUMBER_MASK ((UINT64_C(1) << 48) - 1) /* of a reference; the rest is a sequence number */

enum {
    FILE_MFT = 0,
    FILE_LOG = 2,
    FILE_VOLUME = 3,
    FILE_ROOT = 5,
    FILE_BITMAP = 6,
    SYSTEM_RECORDS = 32,

    RECORD_GUARDS = 4,
    RECORD_GUARD_COUNT = 6,
    RECORD_ATTRIBUTES = 20,
    RECORD_FLAGS = 22,
    RECORD_BASE = 32,
    IS_IN_USE = 1,

    ATTRIBUTE_BYTES = 4,
    ATTRIBUTE_HAS_RUNS = 8,
    ATTRIBUTE_NAME_LENGTH = 9,
    VALUE_BYTES = 16, /* these three are for an attribute without runs */
    VALUE_OFFSET = 20,
    VALUE_HEADER_BYTES = 24,
    RUNS_FIRST_CLUSTER = 16,
    RUNS_OFFSET = 32,
    RUNS_VALID_BYTES = 56,
    RUNS_HEADER_BYTES = 64,

    TYPE_FILE_NAME = 0x30,
    TYPE_VOLUME_INFORMATION = 0x70,
    TYPE_DATA = 0x80,

    NAME_LENGTH = 64, /* after the reference to the parent, the times and the sizes */
    NAME_TEXT = 66,
    VOLUME_MAJOR_VERSION = 8,
    VOLUME_FLAGS = 10,
    VOLUME_BYTES = 12,

    RUNS_MAX = 1 << 18, /* of a file that is read */
};

#define TYPE_END UINT32_MAX

struct attribute {
    uint64_t record;
    uint64_t file; /* the number of its base record */
    uint32_t type;
    const uint8_t *bytes;
    size_t count;
};

static bool record_is_damaged(const struct ntfs *ntfs, uint64_t record)
{
    return doubt(ntfs->query->error, "its file record %" PRIu64 " is damaged; run chkdsk", record);
}

static int compare_run_with_cluster(const void *cluster, const void *run)
{
    const struct range clusters = ((const struct ntfs_run *)run)->clusters;
    const uint64_t wanted = *(const uint64_t *)cluster;

    return (wanted >= clusters.end) - (wanted < clusters.start);
}

bool ntfs_read_file(const struct ntfs *ntfs, struct ntfs_file *file, uint64_t offset, uint8_t *data,
                    size_t bytes)
{
    const uint64_t end = min_u64(offset + bytes, file->valid_bytes);

    if (file->run_count == 0)
        return doubt(ntfs->query->error, "one of its system files cannot be found; run chkdsk");
    if (!file->is_sorted)
        qsort(file->runs, file->run_count, sizeof *file->runs, compare_range_starts);
    file->is_sorted = true;
    memset(data, 0, bytes);
    for (uint64_t at = offset; at < end;) {
        const uint64_t cluster = at / ntfs->cluster_bytes;
        const struct ntfs_run *run =
            bsearch(&cluster, file->runs, file->run_count, sizeof *run, compare_run_with_cluster);

        if (run == NULL)
            return doubt(ntfs->query->error, "one of its system files has a gap; run chkdsk");

        const uint64_t count = min_u64(run->clusters.end * ntfs->cluster_bytes, end) - at;
        const uint64_t place = (run->place - run->clusters.start) * ntfs->cluster_bytes + at;

        if (run->place != BYTES_UNKNOWN && !query_read(ntfs->query, place, data + (at - offset), count))
            return false;
        at += count;
    }
    return true;
}

/* The file to which the attribute's runs are added, or NULL if they are only tallied. */
static struct ntfs_file *file_to_read(struct ntfs *ntfs, const struct attribute *attribute)
{
    if (attribute->type != TYPE_DATA || attribute->bytes[ATTRIBUTE_NAME_LENGTH] != 0)
        return NULL;
    if (attribute->file == FILE_MFT)
        return &ntfs->mft;
    if (attribute->file == FILE_LOG)
        return &ntfs->log;
    if (attribute->file == FILE_BITMAP)
        return &ntfs->bitmap;
    return attribute->file == ntfs->hibernation_record ? &ntfs->hibernation : NULL;
}

static bool add_run(const struct ntfs *ntfs, struct ntfs_file *file, struct ntfs_run run)
{
    if (file->run_count == RUNS_MAX || run.clusters.end > DISK_BYTES_MAX / ntfs->cluster_bytes ||
        run.clusters.end < run.clusters.start)
        return doubt(ntfs->query->error, "one of its system files has too many fragments");

    struct ntfs_run *added = APPEND(file->runs, file->run_count, ntfs->query->error);

    if (added == NULL)
        return false;
    *added = run;
    file->is_sorted = false;
    return true;
}

/* A signed little-endian number of 1 to 8 bytes, in two's complement. */
static uint64_t load_signed(const uint8_t *at, size_t count)
{
    uint8_t wide[sizeof(uint64_t)];

    memset(wide, at[count - 1] > INT8_MAX ? UINT8_MAX : 0, sizeof wide);
    memcpy(wide, at, count);
    return load_u64(wide);
}

/* A run starts with a byte that has the widths of its two numbers: its length, and its distance from the run
 * before. A hole has no distance. */
static bool take_runs(struct ntfs *ntfs, const struct attribute *attribute)
{
    struct ntfs_file *file = file_to_read(ntfs, attribute);
    const uint8_t *bytes = attribute->bytes;

    if (attribute->count < RUNS_HEADER_BYTES)
        return record_is_damaged(ntfs, attribute->record);

    uint64_t cluster = load_u64(bytes + RUNS_FIRST_CLUSTER);
    uint64_t place = 0;

    if (file != NULL && cluster == 0) {
        file->exists = true;
        file->valid_bytes = load_u64(bytes + RUNS_VALID_BYTES);
    }
    for (size_t at = load_u16(bytes + RUNS_OFFSET); at < attribute->count && bytes[at] != 0;) {
        const size_t length_width = bytes[at] & 0xf;
        const size_t distance_width = bytes[at] >> 4;
        const uint8_t *numbers = bytes + at + 1;

        at += 1 + length_width + distance_width;
        if (length_width == 0 || length_width > sizeof place || distance_width > sizeof place ||
            at > attribute->count)
            return record_is_damaged(ntfs, attribute->record);

        const uint64_t length = load_signed(numbers, length_width);
        const struct range clusters = {cluster, cluster + length};

        if (distance_width != 0) {
            place += load_signed(numbers + length_width, distance_width);
            if (place >= ntfs->cluster_count || length > ntfs->cluster_count - place)
                return record_is_damaged(ntfs, attribute->record);
            tally_add(&ntfs->owned, place, length);
        }
        if (file != NULL &&
            !add_run(ntfs, file, (struct ntfs_run){clusters, distance_width != 0 ? place : BYTES_UNKNOWN}))
            return false;
        cluster += length;
    }
    return true;
}

static bool names_hibernation_file(const uint8_t *value, size_t bytes)
{
    static const char name[] = "hiberfil.sys";
    const size_t length = sizeof name - 1;

    if (bytes < NAME_TEXT + 2 * length || (load_u64(value) & RECORD_NUMBER_MASK) != FILE_ROOT ||
        value[NAME_LENGTH] != length)
        return false;
    for (size_t i = 0; i < length; i++) {
        const uint16_t letter = load_u16(value + NAME_TEXT + 2 * i);

        if (letter > INT8_MAX || tolower(letter) != name[i])
            return false;
    }
    return true;
}

static bool take_value(struct ntfs *ntfs, const struct attribute *attribute)
{
    const size_t offset = load_u16(attribute->bytes + VALUE_OFFSET);
    const size_t bytes = load_u32(attribute->bytes + VALUE_BYTES);
    struct ntfs_file *file = file_to_read(ntfs, attribute);

    if (offset > attribute->count || bytes > attribute->count - offset)
        return record_is_damaged(ntfs, attribute->record);

    const uint8_t *value = attribute->bytes + offset;

    if (file != NULL)
        file->exists = true;
    if (attribute->type == TYPE_FILE_NAME && names_hibernation_file(value, bytes))
        ntfs->hibernation_record = attribute->file;
    if (attribute->type == TYPE_VOLUME_INFORMATION && attribute->file == FILE_VOLUME &&
        bytes >= VOLUME_BYTES) {
        ntfs->has_volume_information = true;
        ntfs->major_version = value[VOLUME_MAJOR_VERSION];
        ntfs->volume_flags = load_u16(value + VOLUME_FLAGS);
    }
    return true;
}

/* Each sector of a record ends with the same guard, which shows a torn write. The bytes that belong there
 * follow the guard's value in the header. */
static bool remove_guards(uint8_t *record, size_t bytes)
{
    const size_t offset = load_u16(record + RECORD_GUARDS);
    const size_t count = load_u16(record + RECORD_GUARD_COUNT);

    if (count != bytes / SECTOR_BYTES + 1 || offset + 2 * count > SECTOR_BYTES - 2)
        return false;
    for (size_t i = 1; i < count; i++) {
        uint8_t *guard = record + i * SECTOR_BYTES - 2;

        if (memcmp(guard, record + offset, 2) != 0)
            return false;
        memcpy(guard, record + offset + 2 * i, 2);
    }
    return true;
}

/* Had a record that is passed over owned clusters, the tally would show it. */
static bool take_record(struct ntfs *ntfs, uint64_t number, uint8_t *record)
{
    const uint64_t base = load_u64(record + RECORD_BASE);
    struct attribute attribute = {.record = number, .file = base != 0 ? base & RECORD_NUMBER_MASK : number};

    if (memcmp(record, "FILE", 4) != 0 || (record[RECORD_FLAGS] & IS_IN_USE) == 0)
        return true;
    if (!remove_guards(record, ntfs->record_bytes))
        return record_is_damaged(ntfs, number);
    for (size_t at = load_u16(record + RECORD_ATTRIBUTES); at + 2 * sizeof(uint32_t) <= ntfs->record_bytes;
         at += attribute.count) {
        attribute.bytes = record + at;
        attribute.type = load_u32(attribute.bytes);
        attribute.count = load_u32(attribute.bytes + ATTRIBUTE_BYTES);
        if (attribute.type == TYPE_END)
            return true;
        if (attribute.count < VALUE_HEADER_BYTES || attribute.count > ntfs->record_bytes - at)
            break;
        if (!(attribute.bytes[ATTRIBUTE_HAS_RUNS] != 0 ? take_runs : take_value)(ntfs, &attribute))
            return false;
    }
    return record_is_damaged(ntfs, number);
}

bool ntfs_scan_mft(struct ntfs *ntfs)
{
    struct fs_query *query = ntfs->query;
    uint8_t record[NTFS_RECORD_BYTES_MAX];

    if (!query_read(query, ntfs->mft_cluster * ntfs->cluster_bytes, record, ntfs->record_bytes) ||
        !take_record(ntfs, FILE_MFT, record))
        return false;
    if (ntfs->mft.run_count == 0 || ntfs->mft.runs[0].place != ntfs->mft_cluster ||
        ntfs->mft.valid_bytes > ntfs->cluster_count * ntfs->cluster_bytes)
        return record_is_damaged(ntfs, FILE_MFT);

    const uint64_t count = min_u64(ntfs->mft.valid_bytes / ntfs->record_bytes,
                                   query->free != NULL ? UINT64_MAX : SYSTEM_RECORDS);

    for (uint64_t number = 1; number < count; number++) {
        if (number % KIB == 0 && !task_tick(query->volume->task, query->error))
            return false;
        if (!ntfs_read_file(ntfs, &ntfs->mft, number * ntfs->record_bytes, record, ntfs->record_bytes) ||
            !take_record(ntfs, number, record))
            return false;
    }
    return true;
}

void ntfs_close(struct ntfs *ntfs)
{
    free(ntfs->mft.runs);
    free(ntfs->log.runs);
    free(ntfs->bitmap.runs);
    free(ntfs->hibernation.runs);
}
