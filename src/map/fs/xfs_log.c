/* The log is a ring of sectors. Each is stamped with its "cycle", which counts the rounds of the ring. The
 * head, where the next record would go, is where the cycle drops. */
#include "map/fs/xfs_log.h"

#include "base/bytes.h"

#define RECORD_MAGIC UINT32_C(0xfeedbabe)

enum {
    /* Writes to the log complete in any order, but at most so many sectors of them are in flight. */
    IN_FLIGHT_SECTORS = 4096,
    RECORD_SECTORS_MAX = 520,

    RECORD_CYCLE = 4, /* any other sector has it first */
    RECORD_VERSION = 8,
    RECORD_DATA_BYTES = 12,
    RECORD_OPERATIONS = 40,
    RECORD_UUID = 304,
    RECORD_BUFFER_BYTES = 320,
    BYTES_A_HEADER_SECTOR = 32768, /* version 2 has one sector of header for so much buffer */

    OPERATION_FLAGS = 9,
    IS_UNMOUNT = 0x20,
};

struct log {
    struct fs_query *query;
    const struct xfs_super *super;
    uint64_t sector_count;
    uint8_t *sector; /* the one that was read last */
};

/* The index goes round the ring. */
static bool read_sector(const struct log *log, uint64_t index)
{
    return query_read(log->query, log->super->log.start + index % log->sector_count * SECTOR_BYTES,
                      log->sector, SECTOR_BYTES);
}

static bool is_record_header(const struct log *log)
{
    return load_be32(log->sector) == RECORD_MAGIC;
}

static uint32_t cycle_of(const struct log *log)
{
    return load_be32(log->sector + (is_record_header(log) ? RECORD_CYCLE : 0));
}

static bool needs_replay(const struct log *log)
{
    return query_doubt_in_use(log->query, "its log needs replay");
}

/* *head is from 1 to the number of sectors. */
static bool find_head(const struct log *log, uint32_t cycle, uint64_t *head)
{
    uint64_t last_of_cycle = 0;

    for (*head = log->sector_count; *head - last_of_cycle > 1;) {
        const uint64_t middle = last_of_cycle + (*head - last_of_cycle) / 2;

        if (!read_sector(log, middle))
            return false;
        if (cycle_of(log) == cycle)
            last_of_cycle = middle;
        else
            *head = middle;
    }
    return true;
}

/* A crash can leave a gap before the head, or a newer record after it. xfs_admin leaves blanks after it. */
static bool check_around_head(const struct log *log, uint32_t cycle, uint64_t head)
{
    const uint64_t count = log->sector_count;
    const uint64_t reach = min_u64(IN_FLIGHT_SECTORS, count / 2);

    for (uint64_t at = count + head - reach; at < count + head + reach; at++) {
        if (!read_sector(log, at))
            return false;

        const bool is_blank_ahead =
            at >= count + head && at < 2 * count && is_zero(log->sector, SECTOR_BYTES);

        if (!is_blank_ahead && cycle_of(log) != (at % count < head ? cycle : cycle - 1))
            return needs_replay(log);
    }
    return true;
}

/* The header has been read, and lies so many sectors before the head. */
static bool check_last_record(const struct log *log, uint64_t head, uint64_t distance)
{
    const uint64_t buffer_bytes = load_be32(log->sector + RECORD_BUFFER_BYTES);
    const bool has_long_header =
        load_be32(log->sector + RECORD_VERSION) == 2 && buffer_bytes > BYTES_A_HEADER_SECTOR;
    const uint64_t header_sectors =
        has_long_header ? align_up(buffer_bytes, BYTES_A_HEADER_SECTOR) / BYTES_A_HEADER_SECTOR : 1;
    const uint64_t data_sectors =
        align_up(load_be32(log->sector + RECORD_DATA_BYTES), SECTOR_BYTES) / SECTOR_BYTES;

    if (data_sectors == 0 || header_sectors + data_sectors != distance ||
        load_be32(log->sector + RECORD_OPERATIONS) != 1 ||
        memcmp(log->sector + RECORD_UUID, log->super->uuid, XFS_UUID_BYTES) != 0)
        return needs_replay(log);
    if (!read_sector(log, log->sector_count + head - data_sectors))
        return false;
    if ((log->sector[OPERATION_FLAGS] & IS_UNMOUNT) == 0)
        return needs_replay(log);
    return true;
}

bool xfs_log_check_clean(struct fs_query *query, const struct xfs_super *super)
{
    uint8_t sector[SECTOR_BYTES] = {0};
    const struct log log = {query, super, (super->log.end - super->log.start) / SECTOR_BYTES, sector};
    uint64_t head = 0;

    if (log.sector_count <= RECORD_SECTORS_MAX)
        return doubt(query->error, "its superblock is damaged; run xfs_repair");
    if (!read_sector(&log, 0))
        return false;

    const uint32_t cycle = cycle_of(&log);

    if (!find_head(&log, cycle, &head) || !check_around_head(&log, cycle, head))
        return false;
    for (uint64_t distance = 1; distance <= RECORD_SECTORS_MAX; distance++) {
        if (!read_sector(&log, log.sector_count + head - distance))
            return false;
        if (is_record_header(&log))
            return check_last_record(&log, head, distance);
    }
    return needs_replay(&log);
}
