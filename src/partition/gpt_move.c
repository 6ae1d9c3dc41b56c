#include "partition/gpt_move.h"

#include "device/sample.h"
#include "partition/fdisk_context.h"
#include "partition/mbr.h"

#include <string.h>

#define BOOT_AREA_BYTES MIB /* before the first partition, where boot loaders lie */
#define CANNOT_MOVE "libfdisk cannot move its GPT; `sfdisk --verify` may show why"

static uint64_t entries_bytes(const struct partition_table *table)
{
    return table->gpt.entries.end - table->gpt.entries.start;
}

uint64_t gpt_backup_bytes(const struct partition_table *table)
{
    return entries_bytes(table) + (table->gpt.header.end - table->gpt.header.start);
}

static bool rewrite(int copy, uint32_t sector_size, enum fdisk_purpose purpose)
{
    CLEANUP(fdisk_unref_contextp)
    struct fdisk_context *context = fdisk_context_open(copy, sector_size, FDISK_DISKLABEL_GPT, purpose);

    return context != NULL && fdisk_write_disklabel(context) == 0;
}

static bool resize_and_rewrite(int copy, uint32_t sector_size, uint64_t size_bytes)
{
    return ftruncate(copy, (off_t)size_bytes) == 0 && rewrite(copy, sector_size, FDISK_TO_MOVE_BACKUP);
}

/* libfdisk finds a backup only at the disk's end, and takes no table whose usable range passes that end. So a
 * table shrinks by way of its minimum, which is one sector too large. libfdisk does not move a backup header
 * that lies just one sector past the end, so such a table takes a detour. */
static bool rewrite_for_size(const struct partition_table *table, const struct disk *disk, int copy,
                             uint64_t size_bytes)
{
    const uint32_t sector_size = disk->block_size;
    const bool shrinks = size_bytes < disk->size_bytes;
    uint8_t alternate[sizeof(uint64_t)];

    if ((shrinks || table->gpt.is_backup) && !rewrite(copy, sector_size, FDISK_TO_MOVE_BACKUP))
        return false;
    if (shrinks && !rewrite(copy, sector_size, FDISK_TO_MINIMIZE))
        return false;
    if (!sample_read(copy, sector_size + GPT_ALTERNATE_LBA, alternate, sizeof alternate))
        return false;
    if (load_u64(alternate) == size_bytes / sector_size &&
        !resize_and_rewrite(copy, sector_size, size_bytes - sector_size))
        return false;
    return resize_and_rewrite(copy, sector_size, size_bytes);
}

static bool item_of(struct fdisk_context *context, int id, uint64_t *value)
{
    struct fdisk_labelitem *item = fdisk_new_labelitem();
    const bool ok = item != NULL && fdisk_get_disklabel_item(context, id, item) == 0 &&
                    fdisk_labelitem_get_data_u64(item, value) == 0;

    fdisk_unref_labelitem(item);
    return ok;
}

/* Whether the copy of the GPT that libfdisk reads is one for a disk that ends with `backup`. */
static bool reads_as_planned(int copy, uint32_t sector_size, struct range backup)
{
    CLEANUP(fdisk_unref_contextp)
    struct fdisk_context *context = fdisk_context_open(copy, sector_size, FDISK_DISKLABEL_GPT, FDISK_TO_READ);
    uint64_t alternate = 0;
    uint64_t last_usable = 0;

    return context != NULL && item_of(context, GPT_LABELITEM_ALTLBA, &alternate) &&
           item_of(context, GPT_LABELITEM_LASTLBA, &last_usable) &&
           alternate + 1 == backup.end / sector_size && last_usable + 1 == backup.start / sector_size;
}

/* libfdisk reports success for tables that it then finds corrupt. So the overlay is laid over the old table,
 * as it will be on the target, and each copy is read: the backup once the primary is spoiled. */
static bool are_both_copies_sound(const struct partition_table *table, const struct disk_sample *sample,
                                  const struct overlay *overlay)
{
    const uint32_t sector_size = sample->disk->block_size;
    const struct range backup = overlay->ranges[overlay->count - 1];
    const uint8_t *data = overlay->data;
    struct error ignored;
    CLEANUP(closep) const int copy = partition_table_copy_gpt(table, sample, &ignored);

    if (copy < 0 || ftruncate(copy, (off_t)backup.end) != 0)
        return false;
    for (const struct range *range = overlay->ranges; range < overlay->ranges + overlay->count; range++) {
        const size_t bytes = range->end - range->start;

        if (!sample_write(copy, range->start, data, bytes))
            return false;
        data += bytes;
    }
    return reads_as_planned(copy, sector_size, backup) && sample_write(copy, sector_size, &(uint8_t){0}, 1) &&
           reads_as_planned(copy, sector_size, backup);
}

static bool is_hybrid(const uint8_t *mbr)
{
    size_t used = 0;

    for (size_t i = 0; i < MBR_ENTRIES; i++)
        used += mbr_entry(mbr, i).type != 0;
    return used > 1;
}

/* libfdisk would also clear the boot flag of the protective entry, without which some BIOSes do not boot. Of
 * a hybrid MBR, only a protective entry that passes the new end is shortened. */
static void adjust_mbr(uint8_t *mbr, uint64_t sector_count)
{
    const bool hybrid = is_hybrid(mbr);

    for (size_t i = 0; i < MBR_ENTRIES; i++) {
        const struct mbr_entry entry = mbr_entry(mbr, i);
        const uint64_t room = min_u64(sector_count - min_u64(entry.start_sectors, sector_count), UINT32_MAX);
        uint8_t *length = mbr + mbr_entry_offset(i) + MBR_LENGTH;

        if (entry.type != MBR_PROTECTIVE || (hybrid && entry.length_sectors <= room))
            continue;
        if (room == 0)
            memset(mbr + mbr_entry_offset(i), 0, MBR_ENTRY_BYTES);
        else
            put_u32(&length, (uint32_t)room);
    }
}

/* libfdisk puts the entries of a new primary right after its header. Some boards have their boot loader
 * there, and the entries further on. */
static bool check_place_of_primary(const struct partition_table *table, struct disk_sample *sample,
                                   struct error *error)
{
    const uint64_t sector_size = sample->disk->block_size;
    const uint64_t usual_end = 2 * sector_size + entries_bytes(table);
    CLEANUP(freep) uint8_t *area = allocate(1, BOOT_AREA_BYTES + SECTOR_BYTES, error);
    uint8_t *first_entries = area + BOOT_AREA_BYTES;
    bool is_taken = false;

    if (area == NULL || !disk_sample_read(sample, 0, area, BOOT_AREA_BYTES, error) ||
        !disk_sample_read(sample, table->gpt.entries.start, first_entries, SECTOR_BYTES, error))
        return false;
    for (uint64_t at = 3 * sector_size; at < min_u64(BOOT_AREA_BYTES, table->gpt.entries.start);
         at += sector_size)
        is_taken |= !is_zero(area + at, SECTOR_BYTES) && memcmp(area + at, first_entries, SECTOR_BYTES) == 0;
    if (memcmp(area + sector_size, GPT_SIGNATURE, strlen(GPT_SIGNATURE)) == 0)
        is_taken |= load_u64(area + sector_size + GPT_ENTRIES_LBA) != 2;
    for (size_t i = 0; i < table->count; i++)
        is_taken |= table->entries[i].range.start < usual_end;
    if (is_taken)
        return fail(
            error, NSCLONE_REFUSED,
            "its primary GPT is damaged, and may not have had its entries in the usual place; repair it "
            "with gdisk");
    return true;
}

static bool add_range(struct overlay *overlay, int copy, struct range range, struct error *error)
{
    const size_t bytes = range.end - range.start;
    CLEANUP(freep) uint8_t *data = allocate(1, bytes, error);

    if (data == NULL)
        return false;
    if (!sample_read(copy, range.start, data, bytes))
        return fail(error, NSCLONE_FAILED, "its new GPT cannot be kept in memory");
    return overlay_add(overlay, range, data, error);
}

bool gpt_move_backup(const struct partition_table *table, struct disk_sample *sample, uint64_t size_bytes,
                     struct overlay *overlay, struct error *error)
{
    const uint64_t sector_size = sample->disk->block_size;
    const struct range start = {0, 2 * sector_size + (table->gpt.is_backup ? entries_bytes(table) : 0)};
    const struct range end = {size_bytes - gpt_backup_bytes(table), size_bytes};

    if (!sample_is_allowed(size_bytes))
        return fail(error, NSCLONE_REFUSED,
                    "the file size limit (ulimit -f) keeps nsclone from making its GPT");
    if (table->gpt.is_backup && !check_place_of_primary(table, sample, error))
        return false;

    CLEANUP(closep) const int copy = partition_table_copy_gpt(table, sample, error);

    if (copy < 0)
        return false;
    if (!rewrite_for_size(table, sample->disk, copy, size_bytes))
        return fail(error, NSCLONE_REFUSED, CANNOT_MOVE);
    if (!add_range(overlay, copy, start, error) || !add_range(overlay, copy, end, error))
        return false;
    memcpy(overlay->data, table->mbr, sizeof table->mbr);
    adjust_mbr(overlay->data, size_bytes / sector_size);
    if (!are_both_copies_sound(table, sample, overlay))
        return fail(error, NSCLONE_REFUSED, CANNOT_MOVE);
    return true;
}
