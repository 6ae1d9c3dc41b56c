#include "partition/sector_size.h"

#include "partition/mbr.h"

/* Whether an MBR's entry leads to a file system, or to a logical partition, if it counts in pages. */
static bool starts_in_pages(struct disk_sample *sample, struct mbr_entry entry, bool *has_contents,
                            struct error *error)
{
    const uint64_t start = entry.start_sectors * PAGE_BYTES;
    struct file_system contents;
    uint8_t record[SECTOR_BYTES];

    if (mbr_is_extended(entry)) {
        if (!disk_sample_read(sample, start, record, sizeof record, error))
            return false;
        *has_contents = mbr_has_magic(record);
        return true;
    }
    if (!file_system_identify(sample, (struct range){start, start + entry.length_sectors * PAGE_BYTES},
                              &contents, error))
        return false;
    *has_contents = contents.type[0] != '\0';
    return true;
}

bool mbr_counts_in_pages(const struct partition_table *table, struct disk_sample *sample,
                         bool *counts_in_pages, struct error *error)
{
    *counts_in_pages = false;
    if (table->kind != TABLE_MBR || sample->disk->block_size != SECTOR_BYTES)
        return true;
    for (size_t i = 0; i < table->count; i++) {
        if (table->entries[i].contents.type[0] != '\0')
            return true;
    }
    for (size_t i = 0; i < MBR_ENTRIES && !*counts_in_pages; i++) {
        if (!starts_in_pages(sample, mbr_entry(table->mbr, i), counts_in_pages, error))
            return false;
    }
    return true;
}
