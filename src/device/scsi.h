/* What a SCSI disk says about its provisioning, in sysfs and through SG_IO. The fields are those of the SCSI
 * Block Commands (SBC). */
#pragma once

#include "base/error.h"

enum scsi_provisioning_type {
    SCSI_UNREPORTED,
    SCSI_RESOURCE_PROVISIONED, /* it has room for every block, as an SSD does */
    SCSI_THIN,
};

struct scsi_provisioning {
    enum scsi_provisioning_type type;
    bool promises_zeros; /* for unmapped blocks */
};

/* From the sysfs directory of a whole disk. All zeros for a disk that is not SCSI. */
struct scsi_provisioning scsi_provisioning_of(const char *directory);

/* Whether that disk says that only its mapped blocks take space. */
bool scsi_says_it_is_thin(const char *directory);

struct scsi_capacity {
    uint64_t blocks;
    uint32_t block_bytes;
    bool has_holes_of_zeros; /* blocks may be unmapped, and then they read as zeros */
};

/* The next two address the whole disk, even through a partition's `fd`. The error is a clause. */
bool scsi_read_capacity(int fd, struct scsi_capacity *capacity, struct error *error) MUST_CHECK;
/* *received is how much of `reply` the disk has filled, as far as the driver knows. */
bool scsi_get_lba_status(int fd, uint64_t lba, uint8_t *reply, uint32_t bytes, uint32_t *received,
                         struct error *error) MUST_CHECK;
