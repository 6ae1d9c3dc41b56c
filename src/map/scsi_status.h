/* Checks and decodes a reply to SCSI's GET LBA STATUS. */
#pragma once

#include "base/units.h"

#include <stddef.h>

enum {
    SCSI_STATUS_BYTES = 16384, /* of a reply; every host adapter can transfer so much */
    SCSI_STATUS_EXTENTS_MAX = SCSI_STATUS_BYTES / 16,
};

/* Extents that follow each other without a gap, from the block that was asked for. */
struct scsi_status {
    struct scsi_extent {
        struct range blocks;
        bool is_hole;
    } extents[SCSI_STATUS_EXTENTS_MAX];
    size_t count; /* at least 1 */
};

/* `asked` runs to the end of the disk. Returns NULL, or why the reply cannot be trusted. */
const char *scsi_status_decode(const uint8_t *reply, size_t bytes, struct range asked,
                               struct scsi_status *status);
