/* The superblock of XFS, and the checksum of its blocks. All fields are big-endian. */
#pragma once

#include "map/fs/query.h"

enum {
    XFS_UUID_BYTES = 16,
    XFS_SECTOR_BYTES_MAX = 32768,
};

struct xfs_super {
    bool has_checksums; /* version 5 */
    uint32_t block_bytes;
    uint32_t sector_bytes;
    uint64_t block_count;
    uint64_t free_block_count;
    uint32_t group_blocks; /* of an allocation group; the last may be shorter */
    uint32_t group_count;
    struct range log; /* in bytes */
    uint8_t uuid[XFS_UUID_BYTES];
    uint8_t metadata_uuid[XFS_UUID_BYTES]; /* stays the same when the user changes the other */
};

bool xfs_super_read(struct fs_query *query, struct xfs_super *super) MUST_CHECK;

/* Whether a block matches the checksum that it holds at this offset. */
bool xfs_checksum_matches(const uint8_t *block, size_t bytes, size_t checksum_offset);
