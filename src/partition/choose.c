#include "partition/choose.h"

#include "partition/sector_size.h"

static bool refuse_missing(const struct partition_table *table, const char *name, uint32_t number,
                           struct error *error)
{
    if (table->is_partial)
        return fail(
            error, NSCLONE_REFUSED,
            "partition %u is not listed at the start of %s, and a pipe shows the rest too late; give the "
            "image as a file",
            number, name);
    if (table->kind == TABLE_LOST_GPT)
        return fail(error, NSCLONE_REFUSED, "the GPT in %s " LOST_GPT_TEXT "; restore the whole disk", name);
    if (table->count == 0)
        return fail(error, NSCLONE_REFUSED,
                    "the disk in %s has no partitions in a GPT or an MBR; restore it without --partition",
                    name);

    error_set(error, NSCLONE_REFUSED, "%s has no partition %u; it has", name, number);
    for (size_t i = 0; i < table->count; i++)
        error_append(error, "%s %u", i > 0 ? "," : "", table->entries[i].number);
    error_append(error, ", which `nsclone info` describes");
    return false;
}

/* For a partition whose contents are not recognised. It reads the start of the others too. */
static bool check_sector_size(struct partition_table *table, struct disk_sample *sample, struct error *error)
{
    bool counts_in_pages = false;

    if (table->kind != TABLE_MBR)
        return true;
    if (!partition_table_identify(table, sample, error) ||
        !mbr_counts_in_pages(table, sample, &counts_in_pages, error))
        return false;
    if (counts_in_pages)
        return fail(
            error, NSCLONE_REFUSED,
            "the MBR in %s was made for 4096-byte sectors, but its disk had 512; restore the whole disk to a "
            "file, and attach that with: losetup --sector-size 4096 --partscan --find FILE",
            sample->name);
    return true;
}

bool partition_choose(struct image_reader *image, uint32_t number, bool drops_metadata, struct range *range,
                      struct error *error)
{
    const struct disk *disk = &image->header->disk;
    const char *name = input_name(image->input);
    CLEANUP(disk_sample_close) struct disk_sample sample = {0};
    CLEANUP(partition_table_close) struct partition_table table = {0};
    struct file_system contents = {0};

    if (disk->zone_bytes != 0)
        return fail(error, NSCLONE_REFUSED, "the disk in %s is zoned, and so can be restored only whole",
                    name);
    if (disk->metadata_size != 0 && !drops_metadata)
        return fail(error, NSCLONE_REFUSED,
                    "the disk in %s has metadata, which is tied to its place; restore all of it, or use "
                    "--drop-metadata",
                    name);
    disk_sample_of_image(&sample, image);
    if (!partition_table_read(&table, &sample, error))
        return false;

    const struct table_entry *entry = partition_table_find(&table, number);

    if (entry != NULL && !file_system_identify(&sample, entry->range, &contents, error))
        return false;
    if (contents.type[0] == '\0' && !check_sector_size(&table, &sample, error))
        return false;
    if (entry == NULL)
        return refuse_missing(&table, name, number, error);
    if (entry->is_extended)
        return fail(error, NSCLONE_REFUSED,
                    "partition %u of %s is an extended partition; give one of the logical partitions in it, "
                    "from 5 on",
                    number, name);
    if (entry->range.end > disk->size_bytes)
        return fail(error, NSCLONE_REFUSED,
                    "partition %u passes the end of the disk in %s; restore the whole disk", number, name);
    if (table.gpt.is_backup)
        task_note(image->task, NSCLONE_NOTE_WARNING,
                  "the primary GPT of %s is damaged, so the backup is used", name);
    if (contents.size_bytes > entry->range.end - entry->range.start)
        task_alert(image->task,
                   "the %s in partition %u of %s is larger than that partition, so its end is left out",
                   contents.type, number, name);
    *range = entry->range;
    return true;
}
