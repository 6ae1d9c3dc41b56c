#include "device/signature.h"

#include "base/newfile.h"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* libblkid reads into unaligned memory, so O_DIRECT is off while a probe is open. */
struct prober {
    blkid_probe probe;
    int fd;
    bool was_direct;
};

/* A range without an end reaches to that of the device. */
static bool prober_open(struct prober *prober, int fd, struct range range, uint32_t sector_size)
{
    prober->fd = fd;
    prober->was_direct = (fcntl(fd, F_GETFL) & O_DIRECT) != 0;
    prober->probe = blkid_new_probe();
    return prober->probe != NULL && set_direct(fd, false) &&
           blkid_probe_set_device(prober->probe, fd, (blkid_loff_t)range.start,
                                  (blkid_loff_t)(range.end > 0 ? range.end - range.start : 0)) == 0 &&
           blkid_probe_set_sectorsize(prober->probe, sector_size) == 0;
}

static void prober_close(struct prober *prober)
{
    blkid_free_probe(prober->probe);
    set_direct(prober->fd, prober->was_direct);
}

struct text signature_at(int fd, uint64_t offset, uint32_t sector_size)
{
    struct text text = {SIGNATURE_UNKNOWN};
    struct prober prober;
    const char *type = NULL;

    if (prober_open(&prober, fd, (struct range){.start = offset}, sector_size)) {
        blkid_probe_enable_partitions(prober.probe, 1);
        blkid_probe_set_superblocks_flags(prober.probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_BADCSUM);

        const int result = blkid_do_fullprobe(prober.probe);

        if (result == 0 && blkid_probe_lookup_value(prober.probe, "TYPE", &type, NULL) == 0)
            snprintf(text.s, sizeof text.s, "a signature of type %s", type);
        else if (result == 0 && blkid_probe_lookup_value(prober.probe, "PTTYPE", &type, NULL) == 0)
            snprintf(text.s, sizeof text.s, "a partition table of type %s", type);
        else if (result >= 0)
            text.s[0] = '\0'; /* nothing, or only the entry that a partition has in its disk's table */
    }
    prober_close(&prober);
    return text;
}

struct text signature_uuid(int fd, uint32_t sector_size)
{
    struct text text = {""};
    struct prober prober;
    const char *uuid = NULL;

    if (prober_open(&prober, fd, (struct range){0}, sector_size) &&
        blkid_probe_enable_partitions(prober.probe, 1) == 0 && blkid_do_fullprobe(prober.probe) == 0 &&
        (blkid_probe_lookup_value(prober.probe, "UUID", &uuid, NULL) == 0 ||
         blkid_probe_lookup_value(prober.probe, "PTUUID", &uuid, NULL) == 0))
        snprintf(text.s, sizeof text.s, "%s", uuid);
    prober_close(&prober);
    return text;
}

struct text signature_table_type(int fd, uint32_t sector_size)
{
    struct text text = {""};
    struct prober prober;

    if (prober_open(&prober, fd, (struct range){0}, sector_size)) {
        blkid_partlist list = blkid_probe_get_partitions(prober.probe);

        if (list != NULL && blkid_partlist_numof_partitions(list) > 0)
            snprintf(text.s, sizeof text.s, "%s", blkid_parttable_get_type(blkid_partlist_get_table(list)));
    }
    prober_close(&prober);
    return text;
}

uint64_t signature_partitions_end(int fd, uint32_t sector_size)
{
    struct prober prober;
    uint64_t end = 0;

    if (prober_open(&prober, fd, (struct range){0}, sector_size)) {
        blkid_partlist list = blkid_probe_get_partitions(prober.probe);

        for (int i = 0; list != NULL && i < blkid_partlist_numof_partitions(list); i++) {
            blkid_partition partition = blkid_partlist_get_partition(list, i);
            const uint64_t sectors = (uint64_t)blkid_partition_get_start(partition) +
                                     (uint64_t)blkid_partition_get_size(partition);

            end = max_u64(end, min_u64(sectors, DISK_BYTES_MAX / SECTOR_BYTES) * SECTOR_BYTES);
        }
    }
    prober_close(&prober);
    return end;
}

/* `names` are those of libblkid's values for the type, the magic and its offset. */
static bool locate_magic(blkid_probe probe, const char *const names[3], struct magic_place *place)
{
    const char *type = NULL;
    const char *offset = NULL;
    size_t length = 0;

    if (blkid_probe_lookup_value(probe, names[0], &type, NULL) != 0 ||
        blkid_probe_lookup_value(probe, names[1], NULL, &length) != 0 ||
        blkid_probe_lookup_value(probe, names[2], &offset, NULL) != 0)
        return false;
    snprintf(place->type, sizeof place->type, "%s", type);
    place->range.start = strtoull(offset, NULL, 10);
    place->range.end = place->range.start + length;
    return true;
}

int signature_find_all(int scratch_fd, uint32_t sector_size, struct magic_place *places, size_t capacity)
{
    static const char *const of_superblock[] = {"TYPE", "SBMAGIC", "SBMAGIC_OFFSET"};
    static const char *const of_table[] = {"PTTYPE", "PTMAGIC", "PTMAGIC_OFFSET"};
    struct prober prober;
    int result = -1;
    size_t count = 0;

    if (prober_open(&prober, scratch_fd, (struct range){0}, sector_size)) {
        blkid_probe_enable_partitions(prober.probe, 1);
        blkid_probe_set_partitions_flags(prober.probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
        blkid_probe_set_superblocks_flags(prober.probe,
                                          BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
        while (count < capacity && (result = blkid_do_probe(prober.probe)) == 0) {
            if (!locate_magic(prober.probe, of_superblock, &places[count]) &&
                !locate_magic(prober.probe, of_table, &places[count]))
                continue;
            count++;
            if (blkid_do_wipe(prober.probe, 0) != 0)
                break;
        }
    }
    prober_close(&prober);
    return result == 1 ? (int)count : -1;
}

/* Whether there is a table of this type when sectors have this size. *first is its first partition's sector.
 */
static bool has_table(const struct device *device, const char *type, uint32_t sector_size, uint64_t *first)
{
    struct prober prober;
    bool found = false;

    if (prober_open(&prober, device->fd, (struct range){0}, sector_size)) {
        blkid_partlist list = blkid_probe_get_partitions(prober.probe);
        blkid_parttable table = list != NULL ? blkid_partlist_get_table(list) : NULL;

        found = table != NULL && strcmp(blkid_parttable_get_type(table), type) == 0;
        if (found && blkid_partlist_numof_partitions(list) > 0)
            *first = (uint64_t)blkid_partition_get_start(blkid_partlist_get_partition(list, 0));
    }
    prober_close(&prober);
    return found;
}

static bool holds_signature(const struct device *device, uint64_t offset)
{
    return offset < device->disk.size_bytes &&
           strncmp(signature_at(device->fd, offset, SECTOR_BYTES).s, "a ", 2) == 0;
}

static uint32_t table_sector_size(const struct device *device)
{
    uint64_t first = 0;

    if (has_table(device, "gpt", SECTOR_BYTES, &first))
        return SECTOR_BYTES;
    if (has_table(device, "gpt", PAGE_BYTES, &first))
        return PAGE_BYTES;
    if (!has_table(device, "dos", SECTOR_BYTES, &first))
        return 0;

    /* An MBR does not state its sector size, so see where the first partition's contents lie. */
    if (first != 0 && !holds_signature(device, first * SECTOR_BYTES) &&
        holds_signature(device, first * PAGE_BYTES))
        return PAGE_BYTES;
    return SECTOR_BYTES;
}

void signature_adopt_sector_size(struct device *device)
{
    const uint32_t sector_size = device->disk.kind == DISK_FILE ? table_sector_size(device) : 0;

    if (sector_size != 0) {
        device->disk.block_size = sector_size;
        device->disk.any_block_size = false;
    }
}

int signature_count(const struct device *device, struct range range, char *type, size_t capacity)
{
    struct prober prober;
    int result = -1;
    int count = 0;

    type[0] = '\0';
    if (prober_open(&prober, device->fd, range, device->disk.block_size)) {
        blkid_probe_enable_partitions(prober.probe, 1);
        blkid_probe_set_superblocks_flags(prober.probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_BADCSUM);
        for (const char *found = NULL; (result = blkid_do_probe(prober.probe)) == 0;) {
            const bool is_table = blkid_probe_lookup_value(prober.probe, "PTTYPE", &found, NULL) == 0;

            if ((is_table && strcmp(found, "PMBR") == 0) ||
                (!is_table && blkid_probe_lookup_value(prober.probe, "TYPE", &found, NULL) != 0))
                continue;
            if (count++ == 0)
                snprintf(type, capacity, "%s", found);
        }
    }
    prober_close(&prober);
    return result < 0 ? -1 : count;
}

static bool list_partitions(blkid_partlist list, struct partition *partitions, size_t capacity, size_t *count)
{
    blkid_parttable table = list != NULL ? blkid_partlist_get_table(list) : NULL;

    if (table == NULL)
        return true;
    if (strcmp(blkid_parttable_get_type(table), "gpt") != 0 &&
        strcmp(blkid_parttable_get_type(table), "dos") != 0)
        return false;

    for (int i = 0; i < blkid_partlist_numof_partitions(list); i++) {
        blkid_partition partition = blkid_partlist_get_partition(list, i);
        const uint64_t start = (uint64_t)blkid_partition_get_start(partition);
        const uint64_t sectors = (uint64_t)blkid_partition_get_size(partition);

        if (blkid_partition_is_extended(partition) || sectors == 0)
            continue;
        if (*count == capacity || start > DISK_BYTES_MAX / SECTOR_BYTES ||
            sectors > DISK_BYTES_MAX / SECTOR_BYTES)
            return false;
        partitions[(*count)++] = (struct partition){(uint32_t)blkid_partition_get_partno(partition),
                                                    {start * SECTOR_BYTES, (start + sectors) * SECTOR_BYTES}};
    }
    return true;
}

bool signature_partitions(const struct device *device, struct partition *partitions, size_t capacity,
                          size_t *count)
{
    struct prober prober;

    *count = 0;

    const bool ok = prober_open(&prober, device->fd, (struct range){0}, device->disk.block_size) &&
                    list_partitions(blkid_probe_get_partitions(prober.probe), partitions, capacity, count);

    prober_close(&prober);
    return ok;
}
