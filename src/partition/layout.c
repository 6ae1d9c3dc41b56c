#include "partition/layout.h"

#include "device/signature.h"
#include "partition/mbr.h"
#include "partition/sector_size.h"

#include <string.h>

#define DYNAMIC_DISK_DATABASE_BYTES MIB

static uint64_t end_of_table(const struct partition_table *table, uint64_t sector_size)
{
    uint64_t end = table->kind == TABLE_GPT && !table->gpt.is_backup ? table->gpt.entries.end : 0;

    /* A file system passes its partition if only the partition was shrunk. */
    for (const struct table_entry *entry = table->entries; entry < table->entries + table->count; entry++)
        end = max_u64(end, max_u64(entry->range.end, entry->range.start + entry->contents.size_bytes));

    /* A hybrid MBR need not agree with its GPT. */
    for (size_t i = 0; i < MBR_ENTRIES; i++) {
        const struct mbr_entry entry = mbr_entry(table->mbr, i);

        if (entry.type != 0 && entry.type != MBR_PROTECTIVE)
            end = max_u64(end, (entry.start_sectors + entry.length_sectors) * sector_size);
    }
    return end;
}

static uint64_t end_of_contents(const struct disk_layout *layout, uint64_t sector_size)
{
    const bool has_whole = layout->whole.type[0] != '\0';

    if (layout->table.kind == TABLE_LOST_GPT || layout->other_table.s[0] != '\0' ||
        (has_whole && layout->whole.size_bytes == 0))
        return 0;
    if (layout->table.count == 0)
        return layout->whole.size_bytes;
    return max_u64(layout->whole.size_bytes, end_of_table(&layout->table, sector_size));
}

static void note_signature(struct disk_layout *layout, const char *type, uint64_t offset)
{
    snprintf(layout->end_signature, sizeof layout->end_signature, "%s", type);
    layout->end_signature_offset = offset;
}

/* libblkid knows neither the database of a Windows dynamic disk nor the labels of FreeBSD's GEOM. */
static bool find_other_signatures(struct disk_layout *layout, struct disk_sample *sample, struct error *error)
{
    const uint64_t size = sample->disk->size_bytes;
    const uint64_t last_sector = size - min_u64(size, sample->disk->block_size);
    uint8_t label[sizeof "GEOM::" - 1];

    for (size_t i = 0; layout->table.kind == TABLE_MBR && i < MBR_ENTRIES; i++) {
        if (mbr_entry(layout->table.mbr, i).type == MBR_DYNAMIC_DISK)
            note_signature(layout, "Windows dynamic disk", size - min_u64(size, DYNAMIC_DISK_DATABASE_BYTES));
    }
    if (!disk_sample_read(sample, last_sector, label, sizeof label, error))
        return false;
    if (last_sector >= layout->end_bytes && memcmp(label, "GEOM::", sizeof label) == 0)
        note_signature(layout, "GEOM", last_sector);
    return true;
}

/* The search works on a copy of the disk's end alone, since it erases what it has found. */
static bool find_end_signature(struct disk_layout *layout, struct disk_sample *sample, struct error *error)
{
    const uint64_t size = sample->disk->size_bytes;
    const struct range tail = {max_u64(size - min_u64(size, SAMPLE_TAIL_BYTES), layout->end_bytes), size};
    CLEANUP(freep) struct magic_location *magics = allocate(MAGICS_MAX, sizeof *magics, error);
    struct range ddf_header;

    if (magics == NULL || !disk_sample_fetch(sample, tail, error) ||
        !disk_sample_fetch_ddf_header(sample, &ddf_header, error))
        return false;

    CLEANUP(closep) const int copy = disk_sample_copy(sample, (struct range[]){ddf_header, tail}, 2, error);

    if (copy < 0)
        return false;

    const int count = signature_find_all(copy, sample->disk->block_size, magics, MAGICS_MAX);

    if (count < 0)
        return fail(error, NSCLONE_FAILED, "cannot search the end of %s for signatures", sample->name);
    for (int i = 0; i < count; i++) {
        if (strcmp(magics[i].type, "gpt") != 0)
            note_signature(layout, magics[i].type, magics[i].range.start);
    }
    return find_other_signatures(layout, sample, error);
}

bool disk_layout_read(struct disk_layout *layout, struct disk_sample *sample, struct error *error)
{
    const uint64_t size = sample->disk->size_bytes;
    bool counts_in_pages = false;

    *layout = (struct disk_layout){0};
    if (!partition_table_read(&layout->table, sample, error) ||
        !partition_table_identify(&layout->table, sample, error))
        return false;

    /* Short of the disk's end, libblkid cannot take a signature there for the type of the whole. */
    const struct range start = {0, size > 2 * SAMPLE_TAIL_BYTES ? size - SAMPLE_TAIL_BYTES : size};

    if (!file_system_identify(sample, start, &layout->whole, error))
        return false;
    if (layout->table.kind == TABLE_NONE)
        layout->other_table = signature_table_type(sample->fd, sample->disk->block_size);
    if (!mbr_counts_in_pages(&layout->table, sample, &counts_in_pages, error))
        return false;
    if (counts_in_pages)
        layout->other_table = (struct text){"dos for 4096-byte sectors"};
    layout->end_bytes = end_of_contents(layout, sample->disk->block_size);
    return find_end_signature(layout, sample, error);
}

void disk_layout_close(struct disk_layout *layout)
{
    partition_table_close(&layout->table);
}
