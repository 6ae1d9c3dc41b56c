#include "device/pool.h"

#include "base/sysfs.h"
#include "device/mapper.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

/* The indexes of words in device-mapper's answers. */
enum {
    THIN_TABLE_POOL = 0,
    THIN_TABLE_ID = 1,
    THIN_TABLE_ORIGIN = 2,
    THIN_STATUS_MAPPED_SECTORS = 0,
    POOL_TABLE_METADATA = 0,
    POOL_TABLE_CHUNK_SECTORS = 2,
    POOL_STATUS_METADATA = 1, /* USED/TOTAL, in blocks of 4 KiB */
    POOL_STATUS_DATA = 2,     /* USED/TOTAL, in chunks */
    POOL_STATUS_SNAPSHOT = 3, /* a block of the metadata, or "-" */
    POOL_STATUS_MODE = 4,
};

#define RESERVE_BYTES_MIN MIB
#define RESERVE_BYTES_MAX (256 * MIB)

enum {
    RESERVE_METADATA_BLOCKS_MAX = 512,
    MAPPINGS_PER_METADATA_BLOCK = 126, /* in a half-full node of the pool's B-tree */
};

bool thin_volume_describe(dev_t volume, struct thin_volume *thin)
{
    struct mapper_answer table;
    struct mapper_answer pool_table;

    if (!mapper_ask(volume, MAPPER_TABLE, &table))
        return false;

    const dev_t pool = parse_device_number(mapper_word(&table, THIN_TABLE_POOL));

    if (!mapper_ask(pool, MAPPER_TABLE, &pool_table) || strcmp(pool_table.type, "thin-pool") != 0)
        return false;
    *thin = (struct thin_volume){
        .volume = volume,
        .pool = pool,
        .metadata = parse_device_number(mapper_word(&pool_table, POOL_TABLE_METADATA)),
        .id = mapper_number(&table, THIN_TABLE_ID),
        .chunk_bytes = mapper_number(&pool_table, POOL_TABLE_CHUNK_SECTORS) * SECTOR_BYTES,
        .has_external_origin = mapper_word(&table, THIN_TABLE_ORIGIN)[0] != '\0',
        .exposes_old_data = strstr(pool_table.words, "skip_block_zeroing") != NULL,
    };
    return true;
}

struct range thin_volume_chunks(const struct thin_volume *thin, struct range range)
{
    assert(thin->chunk_bytes != 0);
    return (struct range){align_down(thin->offset_bytes + range.start, thin->chunk_bytes),
                          align_up(thin->offset_bytes + range.end, thin->chunk_bytes)};
}

uint64_t thin_volume_mapped_bytes(const struct thin_volume *thin)
{
    struct mapper_answer status;

    if (!mapper_ask(thin->volume, MAPPER_STATUS, &status))
        return 0;
    return mapper_number(&status, THIN_STATUS_MAPPED_SECTORS) * SECTOR_BYTES;
}

struct counts {
    uint64_t unused;
    uint64_t total;
};

static struct counts parse_counts(const char *used_and_total)
{
    char *rest = NULL;
    const uint64_t used = strtoull(used_and_total, &rest, 10);
    const uint64_t total = *rest == '/' ? strtoull(rest + 1, NULL, 10) : 0;

    return (struct counts){total - min_u64(used, total), total};
}

static uint64_t spare_metadata_blocks(const struct mapper_answer *status)
{
    const struct counts metadata = parse_counts(mapper_word(status, POOL_STATUS_METADATA));
    const uint64_t reserve_blocks = min_u64(metadata.total / 8, RESERVE_METADATA_BLOCKS_MAX);

    return metadata.unused - min_u64(reserve_blocks, metadata.unused);
}

bool pool_free_space(const struct thin_volume *thin, struct pool_space *room)
{
    struct mapper_answer status;

    if (!mapper_ask(thin->pool, MAPPER_COMMITTED_STATUS, &status) ||
        strncmp(mapper_word(&status, POOL_STATUS_MODE), "rw ", 3) != 0)
        return false;

    const struct counts chunks = parse_counts(mapper_word(&status, POOL_STATUS_DATA));
    const uint64_t unused_bytes = chunks.unused * thin->chunk_bytes;
    const uint64_t hundredth_bytes = chunks.total * thin->chunk_bytes / 100;
    const uint64_t reserve_bytes = min_u64(max_u64(hundredth_bytes, RESERVE_BYTES_MIN), RESERVE_BYTES_MAX);

    room->metadata_blocks = spare_metadata_blocks(&status);
    room->shortfall_bytes = reserve_bytes - min_u64(unused_bytes, reserve_bytes);
    room->bytes = min_u64(unused_bytes - min_u64(reserve_bytes, unused_bytes),
                          room->metadata_blocks * MAPPINGS_PER_METADATA_BLOCK * thin->chunk_bytes);
    return true;
}

struct pool_state pool_state_of(int control, dev_t pool)
{
    struct mapper_answer status;

    if (!mapper_short_status(control, pool, &status))
        return (struct pool_state){0};

    const char *mode = mapper_word(&status, POOL_STATUS_MODE);

    return (struct pool_state){
        .takes_messages = strncmp(mode, "rw ", 3) == 0 || strncmp(mode, "out_of_data_space ", 18) == 0,
        .is_suspended = status.is_suspended,
        .spare_metadata_blocks = spare_metadata_blocks(&status),
        .snapshot_block = mapper_number(&status, POOL_STATUS_SNAPSHOT),
    };
}
