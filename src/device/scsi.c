#include "device/scsi.h"

#include "base/bytes.h"
#include "base/sysfs.h"

#include <scsi/sg.h>
#include <sys/ioctl.h>

enum {
    /* The Logical Block Provisioning page, B2h. */
    PROVISIONING_PAGE_BYTES = 8,
    PROVISIONING_FLAGS = 5,
    UNMAPPED_READS_MASK = 3 << 2, /* LBPRZ: what an unmapped block reads as */
    UNMAPPED_READS_ZEROS = 1 << 2,
    PROVISIONING_TYPE = 6,
    TYPE_MASK = 7,

    /* SERVICE ACTION IN (16), and its two actions. */
    COMMAND_BYTES = 16,
    SERVICE_ACTION_IN = 0x9e,
    COMMAND_LBA = 2,
    COMMAND_REPLY_BYTES = 10,
    READ_CAPACITY = 0x10,
    GET_LBA_STATUS = 0x12,

    CAPACITY_BYTES = 32,
    CAPACITY_LAST_LBA = 0,
    CAPACITY_BLOCK_BYTES = 8,
    CAPACITY_FLAGS = 14,
    CAN_UNMAP_TO_ZEROS = 0xc0, /* LBPME and LBPRZ */

    SENSE_BYTES = 32,
    SENSE_IS_DESCRIPTOR = 2, /* a bit of the first byte */
    UNIT_ATTENTION = 6,      /* the disk reports an earlier event, and has not run the command */
    ATTEMPTS = 5,
    TIMEOUT_MS = 60000, /* a timeout makes the kernel reset the disk */
};

struct scsi_provisioning scsi_provisioning_of(const char *directory)
{
    uint8_t page[PROVISIONING_PAGE_BYTES] = {0};

    sysfs_bytes(directory, "device/vpd_pgb2", page, sizeof page);
    return (struct scsi_provisioning){
        .type = page[PROVISIONING_TYPE] & TYPE_MASK,
        .promises_zeros = (page[PROVISIONING_FLAGS] & UNMAPPED_READS_MASK) == UNMAPPED_READS_ZEROS,
    };
}

/* Disks from before the provisioning type only set LBPME, which Linux shows as `thin_provisioning`. But so do
 * SATA drives that have TRIM, and those leave the promise of zeros out of the provisioning page. */
bool scsi_says_it_is_thin(const char *directory)
{
    const struct scsi_provisioning claims = scsi_provisioning_of(directory);

    if (sysfs_count(directory, "device/scsi_disk/*/thin_provisioning", "1") == 0)
        return false;
    return claims.type == SCSI_THIN || (claims.type == SCSI_UNREPORTED && claims.promises_zeros);
}

static uint8_t sense_key(const uint8_t *sense)
{
    return sense[(sense[0] & SENSE_IS_DESCRIPTOR) != 0 ? 1 : 2] & 0xf;
}

static bool service_action_in(int fd, uint8_t action, uint64_t lba, uint8_t *reply, uint32_t bytes,
                              uint32_t *received, struct error *error)
{
    uint8_t command[COMMAND_BYTES] = {SERVICE_ACTION_IN, action};
    const uint64_t stored_lba = htobe64(lba);
    const uint32_t stored_bytes = htobe32(bytes);

    memcpy(command + COMMAND_LBA, &stored_lba, sizeof stored_lba);
    memcpy(command + COMMAND_REPLY_BYTES, &stored_bytes, sizeof stored_bytes);
    memset(reply, 0, bytes);
    for (int attempt = 1;; attempt++) {
        uint8_t sense[SENSE_BYTES] = {0};
        struct sg_io_hdr request = {
            .interface_id = 'S',
            .dxfer_direction = SG_DXFER_FROM_DEV,
            .cmd_len = sizeof command,
            .cmdp = command,
            .dxfer_len = bytes,
            .dxferp = reply,
            .mx_sb_len = sizeof sense,
            .sbp = sense,
            .timeout = TIMEOUT_MS,
        };

        if (ioctl(fd, SG_IO, &request) != 0)
            return doubt(error, "no SCSI command can be sent to it (%m)");
        if (request.status == 0 && request.host_status == 0 && request.driver_status == 0) {
            *received =
                request.resid >= 0 && (uint32_t)request.resid <= bytes ? bytes - (uint32_t)request.resid : 0;
            return true;
        }
        if (sense_key(sense) != UNIT_ATTENTION || attempt == ATTEMPTS)
            return doubt(error, "%s failed with status %02xh, sense key %xh and host status %xh",
                         action == READ_CAPACITY ? "READ CAPACITY" : "GET LBA STATUS", request.status,
                         sense_key(sense), request.host_status);
    }
}

bool scsi_read_capacity(int fd, struct scsi_capacity *capacity, struct error *error)
{
    uint8_t reply[CAPACITY_BYTES];
    uint32_t received = 0;

    if (!service_action_in(fd, READ_CAPACITY, 0, reply, sizeof reply, &received, error))
        return false;
    *capacity = (struct scsi_capacity){
        .blocks = load_be64(reply + CAPACITY_LAST_LBA) + 1,
        .block_bytes = load_be32(reply + CAPACITY_BLOCK_BYTES),
        .has_holes_of_zeros =
            received > CAPACITY_FLAGS && (reply[CAPACITY_FLAGS] & CAN_UNMAP_TO_ZEROS) == CAN_UNMAP_TO_ZEROS,
    };
    return true;
}

bool scsi_get_lba_status(int fd, uint64_t lba, uint8_t *reply, uint32_t bytes, uint32_t *received,
                         struct error *error)
{
    return service_action_in(fd, GET_LBA_STATUS, lba, reply, bytes, received, error);
}
