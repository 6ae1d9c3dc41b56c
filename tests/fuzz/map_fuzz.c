/* The metadata of file systems, LVM and thin pools, whose checksums count as right; and a SCSI disk's reply.
 * The first byte chooses a disk. The rest is a list of places in its metadata, and the bytes that go there.
 */
#include "damaged_disk.h"
#include "fuzz.h"

#include "base/bytes.h"
#include "map/scsi_status.h"

enum {
    CHANGE_BYTES = 6,
    THIN_COVERED_BYTES = 4092,
    THIN_SUPERBLOCK_SALT = 160774,
    THIN_NODE_SALT = 121107,
};

static bool is_mapping;

uint32_t __real_crc32c(const uint8_t *bytes, size_t count);

/* A thin pool's checksum lies just before the bytes that it covers, and only its first block is a superblock.
 */
uint32_t __wrap_crc32c(const uint8_t *bytes, size_t count)
{
    if (!is_mapping || count != THIN_COVERED_BYTES)
        return __real_crc32c(bytes, count);
    return ~(load_u32(bytes - 4) ^ (load_u64(bytes + 4) == 0 ? THIN_SUPERBLOCK_SALT : THIN_NODE_SALT));
}

bool __wrap_xfs_checksum_matches(void)
{
    return true;
}

bool __wrap_btrfs_checksum_matches(void)
{
    return true;
}

bool __wrap_lvm_checksum_matches(void)
{
    return true;
}

static void decode_scsi_reply(const uint8_t *data, size_t bytes)
{
    static struct scsi_status status;
    const struct range asked = {bytes % 3, 100000};
    uint64_t reached = asked.start;

    if (scsi_status_decode(data, bytes, asked, &status) != NULL)
        return;
    require(status.count > 0);
    for (size_t i = 0; i < status.count; reached = status.extents[i++].blocks.end) {
        const struct range blocks = status.extents[i].blocks;

        require(blocks.start == reached && blocks.end > reached && blocks.end <= asked.end);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes)
{
    static struct extent_list skipped;
    struct error error;

    if (bytes == 0)
        return 0;
    if (data[0] >= DISK_COUNT) {
        decode_scsi_reply(data + 1, bytes - 1);
        return 0;
    }

    struct damaged_disk *disk = disk_open(data[0]);

    for (size_t at = 1; at + CHANGE_BYTES <= bytes && disk->change_count < CHANGES_MAX; at += CHANGE_BYTES)
        disk_change(disk, disk_place(disk, load_u16(data + at), load_u32(data + at + 1) >> 8), data[at + 5]);
    is_mapping = true;
    disk_skipped(disk, &skipped);
    fs_survey_free(fs_survey(&disk->task, disk->device, true, &error));
    is_mapping = false;
    extent_list_close(&skipped);
    memset(&skipped, 0, sizeof skipped);
    disk_mend(disk);
    return 0;
}
