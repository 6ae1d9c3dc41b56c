#include "device/signature.h"

#include "base/newfile.h"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define WHOLE_DEVICE ((struct range){0})

/* libblkid reads into unaligned memory, so O_DIRECT is off while a probe is open. */
struct prober {
    blkid_probe probe; /* NULL if it could not be opened */
    int fd;
    bool was_direct;
};

/* A range whose end is 0 reaches to the end of the device. Close the prober even if this fails. */
static struct prober prober_open(int fd, struct range range, uint32_t sector_size)
{
    const bool was_direct = (fcntl(fd, F_GETFL) & O_DIRECT) != 0;
    const uint64_t length = range.end > 0 ? range.end - range.start : 0;
    blkid_probe probe = blkid_new_probe();

    if (probe == NULL || !set_direct(fd, false) ||
        blkid_probe_set_device(probe, fd, (blkid_loff_t)range.start, (blkid_loff_t)length) != 0 ||
        blkid_probe_set_sectorsize(probe, sector_size) != 0) {
        blkid_free_probe(probe);
        probe = NULL;
    }
    return (struct prober){probe, fd, was_direct};
}

static void prober_close(const struct prober *prober)
{
    blkid_free_probe(prober->probe);
    set_direct(prober->fd, prober->was_direct);
}

/* A value of the last result, such as "TYPE"; NULL if there is none. */
static const char *value_of(blkid_probe probe, const char *name)
{
    const char *value = NULL;

    return blkid_probe_lookup_value(probe, name, &value, NULL) == 0 ? value : NULL;
}

/* NULL if there is no partition table, or the prober is not open. */
static blkid_partlist partitions_of(const struct prober *prober)
{
    if (prober->probe == NULL)
        return NULL;
    return blkid_probe_get_partitions(prober->probe);
}

struct text signature_at(int fd, uint64_t offset, uint32_t sector_size)
{
    CLEANUP(prober_close)
    const struct prober prober = prober_open(fd, (struct range){offset, 0}, sector_size);

    if (prober.probe == NULL)
        return (struct text){SIGNATURE_UNKNOWN};
    blkid_probe_enable_partitions(prober.probe, 1);
    blkid_probe_set_superblocks_flags(prober.probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_BADCSUM);

    const int result = blkid_do_fullprobe(prober.probe);

    if (result < 0)
        return (struct text){SIGNATURE_UNKNOWN};
    if (result == 0 && value_of(prober.probe, "TYPE") != NULL)
        return text_printf("a signature of type %s", value_of(prober.probe, "TYPE"));
    if (result == 0 && value_of(prober.probe, "PTTYPE") != NULL)
        return text_printf("a partition table of type %s", value_of(prober.probe, "PTTYPE"));
    return (struct text){""}; /* nothing, or only the entry that a partition has in its disk's table */
}

struct text signature_uuid(int fd, uint32_t sector_size)
{
    CLEANUP(prober_close) const struct prober prober = prober_open(fd, WHOLE_DEVICE, sector_size);

    if (prober.probe == NULL || blkid_probe_enable_partitions(prober.probe, 1) != 0 ||
        blkid_do_fullprobe(prober.probe) != 0)
        return (struct text){""};

    const char *uuid = value_of(prober.probe, "UUID");

    if (uuid == NULL)
        uuid = value_of(prober.probe, "PTUUID");
    return text_printf("%s", uuid != NULL ? uuid : "");
}

struct text signature_table_type(int fd, uint32_t sector_size)
{
    CLEANUP(prober_close) const struct prober prober = prober_open(fd, WHOLE_DEVICE, sector_size);
    blkid_partlist list = partitions_of(&prober);

    if (list == NULL || blkid_partlist_numof_partitions(list) <= 0)
        return (struct text){""};
    return text_printf("%s", blkid_parttable_get_type(blkid_partlist_get_table(list)));
}

uint64_t signature_partitions_end(int fd, uint32_t sector_size)
{
    CLEANUP(prober_close) const struct prober prober = prober_open(fd, WHOLE_DEVICE, sector_size);
    blkid_partlist list = partitions_of(&prober);
    uint64_t end = 0;

    for (int i = 0; list != NULL && i < blkid_partlist_numof_partitions(list); i++) {
        blkid_partition partition = blkid_partlist_get_partition(list, i);
        const uint64_t end_sector =
            (uint64_t)blkid_partition_get_start(partition) + (uint64_t)blkid_partition_get_size(partition);

        end = max_u64(end, min_u64(end_sector, DISK_BYTES_MAX / SECTOR_BYTES) * SECTOR_BYTES);
    }
    return end;
}

struct superblock signature_superblock(int fd, uint32_t sector_size, struct range range)
{
    CLEANUP(prober_close) const struct prober prober = prober_open(fd, range, sector_size);
    struct superblock found = {0};

    if (prober.probe == NULL)
        return (struct superblock){.type = {SIGNATURE_AMBIGUOUS}};
    blkid_probe_set_superblocks_flags(prober.probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_LABEL);

    const int result = blkid_do_safeprobe(prober.probe);

    if (result < 0)
        found.type = (struct text){SIGNATURE_AMBIGUOUS};
    if (result == 0 && value_of(prober.probe, "TYPE") != NULL)
        found.type = text_printf("%s", value_of(prober.probe, "TYPE"));
    if (result == 0 && value_of(prober.probe, "LABEL") != NULL)
        found.label = text_printf("%s", value_of(prober.probe, "LABEL"));
    return found;
}

/* `names` are libblkid's names for three values: the type, the magic and the magic's offset. */
static bool locate_magic(blkid_probe probe, const char *const names[3], struct magic_location *place)
{
    const char *type = value_of(probe, names[0]);
    const char *offset = value_of(probe, names[2]);
    size_t length = 0;

    if (type == NULL || offset == NULL || blkid_probe_lookup_value(probe, names[1], NULL, &length) != 0)
        return false;
    snprintf(place->type, sizeof place->type, "%s", type);
    place->range.start = strtoull(offset, NULL, 10);
    place->range.end = place->range.start + length;
    return true;
}

int signature_find_all(int scratch_fd, uint32_t sector_size, struct magic_location *places, size_t capacity)
{
    static const char *const of_superblock[] = {"TYPE", "SBMAGIC", "SBMAGIC_OFFSET"};
    static const char *const of_table[] = {"PTTYPE", "PTMAGIC", "PTMAGIC_OFFSET"};
    CLEANUP(prober_close) const struct prober prober = prober_open(scratch_fd, WHOLE_DEVICE, sector_size);

    if (prober.probe == NULL)
        return -1;
    blkid_probe_enable_partitions(prober.probe, 1);
    blkid_probe_set_partitions_flags(prober.probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
    blkid_probe_set_superblocks_flags(prober.probe,
                                      BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
    for (size_t count = 0; count < capacity;) {
        const int result = blkid_do_probe(prober.probe);

        if (result != 0)
            return result == 1 ? (int)count : -1;
        if (!locate_magic(prober.probe, of_superblock, &places[count]) &&
            !locate_magic(prober.probe, of_table, &places[count]))
            continue;
        count++;
        if (blkid_do_wipe(prober.probe, 0) != 0)
            break;
    }
    return -1;
}

enum {
    PRIMARY_PARTITIONS = 4
};

/* Whether a partition table of this type is found when sectors have this size. `starts` receives the sectors
 * at which its first partitions start. */
static bool has_table(const struct device *device, const char *type, uint32_t sector_size,
                      uint64_t starts[PRIMARY_PARTITIONS])
{
    CLEANUP(prober_close) const struct prober prober = prober_open(device->fd, WHOLE_DEVICE, sector_size);
    blkid_partlist list = partitions_of(&prober);
    blkid_parttable table = list != NULL ? blkid_partlist_get_table(list) : NULL;

    if (table == NULL || strcmp(blkid_parttable_get_type(table), type) != 0)
        return false;
    for (int i = 0; i < PRIMARY_PARTITIONS && i < blkid_partlist_numof_partitions(list); i++)
        starts[i] = (uint64_t)blkid_partition_get_start(blkid_partlist_get_partition(list, i));
    return true;
}

static bool holds_signature(const struct device *device, uint64_t offset)
{
    if (offset >= device->disk.size_bytes)
        return false;

    const struct text found = signature_at(device->fd, offset, SECTOR_BYTES);

    return found.s[0] != '\0' && strcmp(found.s, SIGNATURE_UNKNOWN) != 0;
}

static uint32_t table_sector_size(const struct device *device)
{
    uint64_t starts[PRIMARY_PARTITIONS] = {0};

    if (has_table(device, "gpt", SECTOR_BYTES, starts))
        return SECTOR_BYTES;
    if (has_table(device, "gpt", PAGE_BYTES, starts))
        return PAGE_BYTES;
    if (!has_table(device, "dos", SECTOR_BYTES, starts))
        return 0;

    /* An MBR does not state its sector size, so see where the partitions' contents lie. */
    for (size_t i = 0; i < PRIMARY_PARTITIONS; i++) {
        if (starts[i] != 0 && holds_signature(device, starts[i] * SECTOR_BYTES))
            return SECTOR_BYTES;
        if (starts[i] != 0 && holds_signature(device, starts[i] * PAGE_BYTES))
            return PAGE_BYTES;
    }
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

/* The boot sector of exFAT, for one, passes for an MBR without partitions. */
static bool is_empty_mbr(const char *table, int fd, uint32_t sector_size, struct range range)
{
    if (strcmp(table, "dos") != 0)
        return false;

    CLEANUP(prober_close) const struct prober prober = prober_open(fd, range, sector_size);
    blkid_partlist list = partitions_of(&prober);

    return list != NULL && blkid_partlist_numof_partitions(list) == 0;
}

int signature_count(int fd, uint32_t sector_size, struct range range, char *type, size_t capacity)
{
    CLEANUP(prober_close)
    const struct prober prober = prober_open(fd, range, sector_size);
    int count = 0;

    type[0] = '\0';
    if (prober.probe == NULL)
        return -1;
    blkid_probe_enable_partitions(prober.probe, 1);
    blkid_probe_set_superblocks_flags(prober.probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_BADCSUM);
    for (;;) {
        const int result = blkid_do_probe(prober.probe);

        if (result != 0)
            return result < 0 ? -1 : count;

        const char *table = value_of(prober.probe, "PTTYPE");
        const char *found = table != NULL ? table : value_of(prober.probe, "TYPE");

        if (found == NULL ||
            (table != NULL && (strcmp(table, "PMBR") == 0 || is_empty_mbr(table, fd, sector_size, range))))
            continue;
        if (count == 0)
            snprintf(type, capacity, "%s", found);
        count++;
    }
}

bool signature_partitions(const struct device *device, struct partition *partitions, size_t capacity,
                          size_t *count)
{
    CLEANUP(prober_close)
    const struct prober prober = prober_open(device->fd, WHOLE_DEVICE, device->disk.block_size);
    blkid_partlist list = partitions_of(&prober);
    blkid_parttable table = list != NULL ? blkid_partlist_get_table(list) : NULL;

    *count = 0;
    if (table == NULL)
        return prober.probe != NULL;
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
