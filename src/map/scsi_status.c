#include "map/scsi_status.h"

#include "base/bytes.h"

enum {
    HEADER_BYTES = 8,
    LENGTH_BYTES = 4, /* the header's first field, which counts the bytes after it */
    DESCRIPTOR_BYTES = 16,
    DESCRIPTOR_BLOCKS = 8,
    DESCRIPTOR_STATE = 12,
    STATE_MASK = 0xf,

    /* The other states are "mapped or unknown" (0) and "mapped" (3). */
    STATE_DEALLOCATED = 1,
    STATE_ANCHORED = 2,
    STATE_UNKNOWN = 4,
};

const char *scsi_status_decode(const uint8_t *reply, size_t bytes, struct range asked,
                               struct scsi_status *status)
{
    uint64_t reached = asked.start;

    status->count = 0;
    if (bytes < HEADER_BYTES)
        return "it is empty";

    /* The length may count descriptors for which the reply had no room. */
    const uint64_t length =
        min_u64((uint64_t)load_be32(reply) + LENGTH_BYTES, min_u64(bytes, SCSI_STATUS_BYTES));

    for (size_t at = HEADER_BYTES; at + DESCRIPTOR_BYTES <= length; at += DESCRIPTOR_BYTES) {
        const uint64_t start = load_be64(reply + at);
        const uint32_t blocks = load_be32(reply + at + DESCRIPTOR_BLOCKS);
        const uint8_t state = reply[at + DESCRIPTOR_STATE] & STATE_MASK;

        /* Only the first descriptor may begin before the block that it is about. */
        if (start > reached || (start < reached && status->count > 0))
            return "its ranges overlap or leave a gap";
        if (blocks > asked.end - start)
            return "it has a range past the end of the disk";
        if (start + blocks <= reached)
            return "it makes no progress";
        if (state > STATE_UNKNOWN)
            return "it has an unknown provisioning status";
        status->extents[status->count++] = (struct scsi_extent){
            .blocks = {reached, start + blocks},
            .is_hole = state == STATE_DEALLOCATED || state == STATE_ANCHORED,
        };
        reached = start + blocks;
    }
    return status->count > 0 ? NULL : "it is empty";
}
