#include "partition/table.h"

#include "device/signature.h"
#include "partition/fdisk_context.h"
#include "partition/mbr.h"

#include <string.h>

enum {
    GPT_ENTRY_BYTES = 128, /* Linux takes no other size */
    LOGICAL_PARTITIONS_MAX = 64,
};

DEFINE_CLEANUP(fdisk_unref_table, struct fdisk_table)

/* A damaged count gives an offset that no disk has. */
static uint64_t bytes_of(uint64_t sectors, uint32_t sector_size)
{
    return min_u64(sectors, DISK_BYTES_MAX / sector_size) * sector_size;
}

static void describe_type(struct table_entry *entry, const struct fdisk_parttype *type)
{
    const char *name = fdisk_parttype_get_name(type);
    const char *guid = fdisk_parttype_get_string(type);

    if (guid != NULL)
        snprintf(entry->type_id, sizeof entry->type_id, "%s", guid);
    else
        snprintf(entry->type_id, sizeof entry->type_id, "%02x", fdisk_parttype_get_code(type));
    snprintf(entry->type, sizeof entry->type, "%s",
             name != NULL && !fdisk_parttype_is_unknown(type) ? name : entry->type_id);
}

static bool add_entry(struct partition_table *table, struct fdisk_partition *partition, uint32_t sector_size,
                      struct error *error)
{
    const uint64_t start = bytes_of(fdisk_partition_get_start(partition), sector_size);
    const uint64_t length = bytes_of(fdisk_partition_get_size(partition), sector_size);
    const char *name = fdisk_partition_get_name(partition);
    const struct fdisk_parttype *type = fdisk_partition_get_type(partition);

    if (length == 0)
        return true;

    struct table_entry *entry = APPEND(table->entries, table->count, error);

    if (entry == NULL)
        return false;
    entry->range = (struct range){start, start + length};
    entry->number = (uint32_t)fdisk_partition_get_partno(partition) + 1;
    entry->is_extended = fdisk_partition_is_container(partition) != 0;
    snprintf(entry->name, sizeof entry->name, "%s", name != NULL ? name : "");
    if (type != NULL)
        describe_type(entry, type);
    return true;
}

static bool list_entries(struct partition_table *table, struct fdisk_context *context, uint32_t sector_size,
                         struct error *error)
{
    CLEANUP(fdisk_unref_tablep) struct fdisk_table *list = NULL;

    if (fdisk_get_partitions(context, &list) != 0)
        return fail(error, NSCLONE_FAILED, "libfdisk cannot list the partitions");
    for (size_t i = 0; i < fdisk_table_get_nents(list); i++) {
        if (!add_entry(table, fdisk_table_get_partition(list, i), sector_size, error))
            return false;
    }
    return true;
}

int partition_table_copy_gpt(const struct partition_table *table, const struct disk_sample *sample,
                             struct error *error)
{
    const struct range ranges[] = {{0, sample->disk->block_size}, table->gpt.header, table->gpt.entries};

    return disk_sample_copy(sample, ranges, COUNT_OF(ranges), error);
}

/* The header is read here only to know what to fetch. libfdisk judges it. The table's kind becomes TABLE_GPT
 * if this copy is intact. */
static bool read_gpt_copy(struct partition_table *table, struct disk_sample *sample, uint64_t offset,
                          struct error *error)
{
    const uint32_t sector_size = sample->disk->block_size;
    uint8_t header[SECTOR_BYTES];

    if (!disk_sample_fetch(sample, (struct range){offset, offset + sector_size}, error) ||
        !disk_sample_read(sample, offset, header, sizeof header, error))
        return false;

    const uint64_t entries = bytes_of(load_u64(header + GPT_ENTRIES_LBA), sector_size);
    const uint64_t entries_bytes = (uint64_t)load_u32(header + GPT_ENTRY_COUNT) * GPT_ENTRY_BYTES;

    if (load_u32(header + GPT_ENTRY_SIZE) != GPT_ENTRY_BYTES || entries_bytes > GPT_ENTRIES_BYTES_MAX)
        return true;
    table->gpt = (struct gpt_copy){
        .is_backup = offset != sector_size,
        .header = {offset, offset + sector_size},
        .entries = {entries, entries + align_up(entries_bytes, sector_size)},
        .other_header = bytes_of(load_u64(header + GPT_ALTERNATE_LBA), sector_size),
    };
    if (!disk_sample_fetch(sample, table->gpt.entries, error))
        return false;

    CLEANUP(closep) const int copy = partition_table_copy_gpt(table, sample, error);

    if (copy < 0)
        return false;

    CLEANUP(fdisk_unref_contextp)
    struct fdisk_context *context = fdisk_context_open(copy, sector_size, FDISK_DISKLABEL_GPT, FDISK_TO_READ);

    if (context == NULL)
        return true;
    table->kind = TABLE_GPT;
    return list_entries(table, context, sector_size, error);
}

static bool read_gpt(struct partition_table *table, struct disk_sample *sample, struct error *error)
{
    const uint64_t sector_size = sample->disk->block_size;
    const uint64_t end = align_down(sample->disk->size_bytes, sector_size);

    table->kind = TABLE_LOST_GPT;
    if (!read_gpt_copy(table, sample, sector_size, error))
        return false;
    if (table->kind == TABLE_GPT || end <= 2 * sector_size)
        return true;
    table->is_partial = !disk_sample_reaches(sample, end);
    return table->is_partial || read_gpt_copy(table, sample, end - sector_size, error);
}

/* The first extended partition of an MBR, or the link in the record of a logical partition. */
static bool find_link(const uint8_t *sector, uint64_t *start_sectors)
{
    for (size_t i = 0; i < MBR_ENTRIES; i++) {
        if (mbr_is_extended(mbr_entry(sector, i))) {
            *start_sectors = mbr_entry(sector, i).start_sectors;
            return true;
        }
    }
    return false;
}

/* Each logical partition is described by a sector of its own, which links to the next such sector. */
static bool fetch_logical_records(struct partition_table *table, struct disk_sample *sample,
                                  struct error *error)
{
    uint64_t extended_start = 0;
    uint64_t link = 0;
    bool has_more = find_link(table->mbr, &extended_start);

    for (size_t count = 0; has_more && count < LOGICAL_PARTITIONS_MAX; count++) {
        const uint64_t offset = (extended_start + link) * sample->disk->block_size;
        uint8_t record[SECTOR_BYTES];

        if (!disk_sample_read(sample, offset, record, sizeof record, error))
            return false;
        table->is_partial |= !disk_sample_reaches(sample, offset + sizeof record);
        has_more = find_link(record, &link);
    }
    return true;
}

/* Linux uses such a table even if it was written into the boot sector of a former FAT, where libblkid sees
 * none. */
static bool has_plausible_entries(const uint8_t *mbr, const struct disk *disk)
{
    bool has_partition = false;

    for (size_t i = 0; i < MBR_ENTRIES; i++) {
        const struct mbr_entry entry = mbr_entry(mbr, i);

        if ((mbr[mbr_entry_offset(i)] & ~MBR_BOOTABLE) != 0)
            return false;
        has_partition |= entry.length_sectors != 0 && entry.start_sectors != 0 &&
                         entry.start_sectors * disk->block_size < disk->size_bytes;
    }
    return has_partition;
}

static bool read_mbr(struct partition_table *table, struct disk_sample *sample, struct error *error)
{
    const uint32_t sector_size = sample->disk->block_size;

    /* libfdisk would take the boot sector of FAT or NTFS for an MBR. */
    if (strcmp(signature_table_type(sample->fd, sector_size).s, "dos") != 0 &&
        !has_plausible_entries(table->mbr, sample->disk))
        return true;
    if (!fetch_logical_records(table, sample, error))
        return false;

    CLEANUP(fdisk_unref_contextp)
    struct fdisk_context *context =
        fdisk_context_open(sample->fd, sector_size, FDISK_DISKLABEL_DOS, FDISK_TO_READ);

    if (context == NULL)
        return true;
    table->kind = TABLE_MBR;
    return list_entries(table, context, sector_size, error);
}

static bool announces_gpt(const uint8_t *mbr)
{
    for (size_t i = 0; i < MBR_ENTRIES; i++) {
        if (mbr_entry(mbr, i).type == MBR_PROTECTIVE)
            return true;
    }
    return false;
}

bool partition_table_read(struct partition_table *table, struct disk_sample *sample, struct error *error)
{
    *table = (struct partition_table){0};
    if (!disk_sample_read(sample, 0, table->mbr, sizeof table->mbr, error))
        return false;
    if (!mbr_has_magic(table->mbr) || sample->disk->size_bytes < sample->disk->block_size)
        return true;
    return announces_gpt(table->mbr) ? read_gpt(table, sample, error) : read_mbr(table, sample, error);
}

bool partition_table_identify(struct partition_table *table, struct disk_sample *sample, struct error *error)
{
    for (struct table_entry *entry = table->entries; entry < table->entries + table->count; entry++) {
        if (!entry->is_extended && !file_system_identify(sample, entry->range, &entry->contents, error))
            return false;
    }
    return true;
}

void partition_table_close(struct partition_table *table)
{
    free(table->entries);
    *table = (struct partition_table){0};
}

const char *partition_table_name(const struct partition_table *table)
{
    if (table->kind == TABLE_NONE)
        return NULL;
    return table->kind == TABLE_MBR ? "dos" : "gpt";
}

const struct table_entry *partition_table_find(const struct partition_table *table, uint32_t number)
{
    for (size_t i = 0; i < table->count; i++) {
        if (table->entries[i].number == number)
            return &table->entries[i];
    }
    return NULL;
}
