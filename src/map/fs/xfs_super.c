#include "map/fs/xfs_super.h"

#include "base/bytes.h"
#include "base/crc32c.h"

enum {
    SUPER_BLOCK_BYTES = 4,
    SUPER_BLOCK_COUNT = 8,
    SUPER_UUID = 32,
    SUPER_LOG_START =
        48, /* the group in the high bits, and the block in it in the low; 0 for an external log */
    SUPER_GROUP_BLOCKS = 84,
    SUPER_GROUP_COUNT = 88,
    SUPER_LOG_BLOCKS = 96,
    SUPER_VERSION = 100,
    SUPER_SECTOR_BYTES = 102,
    SUPER_GROUP_BITS = 124,
    SUPER_IN_PROGRESS = 126,
    SUPER_FREE_BLOCKS = 144,
    SUPER_FEATURES = 200,
    SUPER_READ_ONLY_FEATURES = 212,
    SUPER_INCOMPATIBLE_FEATURES = 216,
    SUPER_CHECKSUM = 224,
    SUPER_METADATA_UUID = 248,

    VERSION_MASK = 0xf,
    /* Lazy counters, version 2 attributes, 32-bit project ids, checksums and file types. */
    KNOWN_FEATURES = 0x38a,
    /* The trees of free inodes, of reverse mappings and of reference counts, and the counts of inode trees.
     */
    KNOWN_READ_ONLY_FEATURES = 0xf,
    /* File types, sparse inodes, a metadata UUID, big timestamps, large extent counts, exchanges of ranges
     * and parent pointers. */
    KNOWN_INCOMPATIBLE_FEATURES = 0xef,
    HAS_METADATA_UUID = 1 << 2,
    NEEDS_REPAIR = 1 << 4,

    BLOCK_BYTES_LIMIT = 65536,
    GROUP_BITS_MAX = 31,
};

bool xfs_checksum_matches(const uint8_t *block, size_t bytes, size_t checksum_offset)
{
    static const uint8_t blank[sizeof(uint32_t)];
    const size_t rest = checksum_offset + sizeof blank;
    const uint32_t up_to_rest = crc32c_extend(crc32c(block, checksum_offset), blank, sizeof blank);

    return load_u32(block + checksum_offset) == crc32c_extend(up_to_rest, block + rest, bytes - rest);
}

static bool check_features(const struct fs_query *query, const uint8_t *sector, bool has_checksums)
{
    const uint32_t read_only = has_checksums ? load_be32(sector + SUPER_READ_ONLY_FEATURES) : 0;
    const uint32_t incompatible = has_checksums ? load_be32(sector + SUPER_INCOMPATIBLE_FEATURES) : 0;

    if (sector[SUPER_IN_PROGRESS] != 0 || (incompatible & NEEDS_REPAIR) != 0)
        return doubt(query->error, "it is unfinished or needs repair; run xfs_repair");
    if ((load_be32(sector + SUPER_FEATURES) & ~(uint32_t)KNOWN_FEATURES) != 0 ||
        (read_only & ~(uint32_t)KNOWN_READ_ONLY_FEATURES) != 0 ||
        (incompatible & ~(uint32_t)KNOWN_INCOMPATIBLE_FEATURES) != 0)
        return doubt(query->error, "it has an unknown feature");
    return true;
}

static bool decode_geometry(const uint8_t *sector, struct xfs_super *super)
{
    const uint64_t log_start = load_be64(sector + SUPER_LOG_START);
    const uint64_t log_blocks = load_be32(sector + SUPER_LOG_BLOCKS);
    const uint8_t group_bits = sector[SUPER_GROUP_BITS];

    super->block_bytes = load_be32(sector + SUPER_BLOCK_BYTES);
    super->block_count = load_be64(sector + SUPER_BLOCK_COUNT);
    super->free_block_count = load_be64(sector + SUPER_FREE_BLOCKS);
    super->group_blocks = load_be32(sector + SUPER_GROUP_BLOCKS);
    super->group_count = load_be32(sector + SUPER_GROUP_COUNT);
    if (!is_power_of_two(super->block_bytes) || super->block_bytes < super->sector_bytes ||
        super->block_bytes > BLOCK_BYTES_LIMIT || super->group_blocks == 0 || group_bits > GROUP_BITS_MAX ||
        super->block_count == 0 || (super->block_count - 1) / super->group_blocks + 1 != super->group_count ||
        log_start >> group_bits >= super->group_count)
        return false;

    const uint64_t log_block =
        (log_start >> group_bits) * super->group_blocks + log_start % (UINT64_C(1) << group_bits);

    super->log =
        (struct range){log_block * super->block_bytes, (log_block + log_blocks) * super->block_bytes};
    return log_block + log_blocks <= super->block_count;
}

bool xfs_super_read(struct fs_query *query, struct xfs_super *super)
{
    uint8_t sector[XFS_SECTOR_BYTES_MAX];

    if (!query_read(query, 0, sector, sizeof sector))
        return false;

    const uint16_t version = load_be16(sector + SUPER_VERSION) & VERSION_MASK;

    super->has_checksums = version == 5;
    super->sector_bytes = load_be16(sector + SUPER_SECTOR_BYTES);
    if (version != 4 && version != 5)
        return doubt(query->error, "it has an unknown version");
    if (memcmp(sector, "XFSB", 4) != 0 || !is_power_of_two(super->sector_bytes) ||
        super->sector_bytes < SECTOR_BYTES ||
        (super->has_checksums && !xfs_checksum_matches(sector, super->sector_bytes, SUPER_CHECKSUM)) ||
        !decode_geometry(sector, super))
        return doubt(query->error, "its superblock is damaged; run xfs_repair");
    if (!check_features(query, sector, super->has_checksums))
        return false;
    if (super->log.start == 0)
        return doubt(query->error, "its log is on another device, and may need replay");

    const bool has_metadata_uuid = (load_be32(sector + SUPER_INCOMPATIBLE_FEATURES) & HAS_METADATA_UUID) != 0;

    memcpy(super->uuid, sector + SUPER_UUID, XFS_UUID_BYTES);
    memcpy(super->metadata_uuid, sector + (has_metadata_uuid ? SUPER_METADATA_UUID : SUPER_UUID),
           XFS_UUID_BYTES);
    return query_check_size(query, super->block_count, super->block_bytes);
}
