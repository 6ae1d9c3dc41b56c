/* The bitmaps are read group by group. libext2fs would hold all of them, in memory that grows with the number
 * of free ranges. */
#include "map/fs/ext_bitmaps.h"

#ifdef NSCLONE_EXT2FS

#include "map/fs/bitmap.h"
#include "map/fs/ext_channel.h"

#define JOURNAL_START 7 /* the word of a journal's superblock that is 0 if the journal is empty */

enum {
    TABLES_A_GROUP = 3 /* its two bitmaps and its inode table */
};

struct group_walk {
    struct fs_query *query;
    ext2_filsys fs;
    struct range *tables; /* in blocks, ascending; a group's tables may lie in another group */
    size_t table_count;
    size_t next_table;
    struct bitmap_scan scan;

    /* The group that is being read. */
    struct range blocks;
    bool is_uninitialized; /* it has no bitmap on the disk, and holds nothing but metadata */
    uint8_t bitmap[EXT2_MAX_BLOCK_SIZE];
};

static bool journal_is_empty(ext2_filsys fs)
{
    uint32_t words[JOURNAL_START + 1];
    ext2_file_t file = NULL;
    unsigned got = 0;

    if (!ext2fs_has_feature_journal(fs->super) || fs->super->s_journal_inum == 0)
        return true;
    if (ext2fs_file_open(fs, fs->super->s_journal_inum, 0, &file) != 0)
        return false;

    const bool empty = ext2fs_file_read(file, words, sizeof words, &got) == 0 && got == sizeof words &&
                       words[JOURNAL_START] == 0;

    ext2fs_file_close(file);
    return empty;
}

static bool check_superblock(struct fs_query *query, ext2_filsys fs)
{
    const struct ext2_super_block *super = fs->super;

    if (ext2fs_has_feature_journal_needs_recovery(fs->super))
        return query_doubt_in_use(query, "its journal needs replay");
    if ((super->s_feature_compat & ~(uint32_t)EXT2_LIB_FEATURE_COMPAT_SUPP) != 0 ||
        (super->s_feature_ro_compat & ~(uint32_t)EXT2_LIB_FEATURE_RO_COMPAT_SUPP) != 0)
        return doubt(query->error, "it has an unknown feature");
    if ((super->s_state & EXT2_ERROR_FS) != 0)
        return doubt(query->error, "it has errors; run e2fsck");
    if ((super->s_state & EXT2_VALID_FS) == 0)
        return query_doubt_in_use(query, "it was not cleanly unmounted");
    return true;
}

static bool list_tables(struct group_walk *walk)
{
    ext2_filsys fs = walk->fs;

    walk->tables = allocate(fs->group_desc_count, TABLES_A_GROUP * sizeof *walk->tables, walk->query->error);
    if (walk->tables == NULL)
        return false;
    for (dgrp_t group = 0; group < fs->group_desc_count; group++) {
        const blk64_t block_bitmap = ext2fs_block_bitmap_loc(fs, group);
        const blk64_t inode_bitmap = ext2fs_inode_bitmap_loc(fs, group);
        const blk64_t inodes = ext2fs_inode_table_loc(fs, group);

        walk->tables[walk->table_count++] = (struct range){block_bitmap, block_bitmap + 1};
        walk->tables[walk->table_count++] = (struct range){inode_bitmap, inode_bitmap + 1};
        walk->tables[walk->table_count++] = (struct range){inodes, inodes + fs->inode_blocks_per_group};
    }
    qsort(walk->tables, walk->table_count, sizeof *walk->tables, compare_range_starts);
    return true;
}

/* Marks metadata in an uninitialized group. Any other group's bitmap may have no checksum, so it must at
 * least have that metadata in use. */
static bool account_for(struct group_walk *walk, struct range metadata)
{
    const uint64_t end = min_u64(metadata.end, walk->blocks.end);

    for (uint64_t block = max_u64(metadata.start, walk->blocks.start); block < end; block++) {
        const uint64_t cluster = (block - walk->blocks.start) >> walk->fs->cluster_ratio_bits;
        const uint8_t bit = (uint8_t)(1 << cluster % 8);

        if (walk->is_uninitialized)
            walk->bitmap[cluster / 8] |= bit;
        if ((walk->bitmap[cluster / 8] & bit) == 0)
            return false;
    }
    return true;
}

/* The superblock and the descriptors, or their spare copies, come first in a group. */
static bool account_for_metadata(struct group_walk *walk, dgrp_t group)
{
    blk_t header_blocks = 0;

    ext2fs_super_and_bgd_loc2(walk->fs, group, NULL, NULL, NULL, &header_blocks);
    if (!account_for(walk, (struct range){walk->blocks.start, walk->blocks.start + header_blocks}))
        return false;
    while (walk->next_table < walk->table_count && walk->tables[walk->next_table].end <= walk->blocks.start)
        walk->next_table++;
    for (size_t i = walk->next_table; i < walk->table_count && walk->tables[i].start < walk->blocks.end;
         i++) {
        if (!account_for(walk, walk->tables[i]))
            return false;
    }
    return true;
}

static bool scan_group(struct group_walk *walk, dgrp_t group)
{
    ext2_filsys fs = walk->fs;
    const struct fs_query *query = walk->query;
    const int bitmap_bytes = (int)(EXT2_CLUSTERS_PER_GROUP(fs->super) / 8);
    const uint64_t used_before = walk->scan.used.count;

    walk->blocks =
        (struct range){ext2fs_group_first_block2(fs, group), ext2fs_group_last_block2(fs, group) + 1};
    walk->is_uninitialized =
        ext2fs_has_group_desc_csum(fs) && ext2fs_bg_flags_test(fs, group, EXT2_BG_BLOCK_UNINIT);
    if (walk->is_uninitialized)
        memset(walk->bitmap, 0, fs->blocksize);
    else if (!query_read(query, ext2fs_block_bitmap_loc(fs, group) * fs->blocksize, walk->bitmap,
                         fs->blocksize))
        return false;
    if (!walk->is_uninitialized &&
        !ext2fs_block_bitmap_csum_verify(fs, group, (char *)walk->bitmap, bitmap_bytes))
        return doubt(query->error, "its bitmaps are damaged; run e2fsck");
    if (!ext2fs_group_desc_csum_verify(fs, group) || !account_for_metadata(walk, group))
        return doubt(query->error, "its group %u is damaged; run e2fsck", group);

    const uint64_t cluster_blocks = UINT64_C(1) << fs->cluster_ratio_bits;
    const uint64_t clusters =
        align_up(walk->blocks.end - walk->blocks.start, cluster_blocks) / cluster_blocks;

    if (!task_tick(query->volume->task, query->error) || !bitmap_scan(&walk->scan, walk->bitmap, clusters))
        return false;
    if (clusters - (walk->scan.used.count - used_before) != ext2fs_bg_free_blocks_count(fs, group))
        return doubt(query->error, "its bitmaps contradict its counts; run e2fsck");
    return true;
}

static void group_walk_free(struct group_walk *walk)
{
    free(walk->tables);
    free(walk);
}
DEFINE_CLEANUP(group_walk_free, struct group_walk)

static bool scan_groups(struct fs_query *query, ext2_filsys fs)
{
    CLEANUP(group_walk_freep) struct group_walk *walk = allocate(1, sizeof *walk, query->error);

    if (walk == NULL)
        return false;
    walk->query = query;
    walk->fs = fs;
    walk->scan = (struct bitmap_scan){.query = query,
                                      .origin_bytes = (uint64_t)fs->super->s_first_data_block * fs->blocksize,
                                      .cluster_bytes = (uint64_t)fs->blocksize << fs->cluster_ratio_bits};

    /* By default, the check of the descriptors takes one bit for each block: 512 MiB at 16 TiB. */
    fs->default_bitmap_type = EXT2FS_BMAP64_RBTREE;
    if (EXT2_CLUSTERS_PER_GROUP(fs->super) > 8 * fs->blocksize || ext2fs_check_desc(fs) != 0)
        return doubt(query->error, "its group descriptors are damaged; run e2fsck");
    if (!list_tables(walk))
        return false;
    for (dgrp_t group = 0; group < fs->group_desc_count; group++) {
        if (!scan_group(walk, group))
            return false;
    }

    /* A group whose bitmap and descriptor have both lost a write agrees with itself. */
    const uint64_t free_clusters = walk->scan.position - walk->scan.used.count;

    if (free_clusters << fs->cluster_ratio_bits > ext2fs_free_blocks_count(fs->super))
        return doubt(query->error, "its bitmaps contradict its counts; run e2fsck");
    return true;
}

static bool inspect(struct fs_query *query, ext2_filsys fs, const struct ext_channel *channel)
{
    const uint64_t blocks = ext2fs_blocks_count(fs->super);

    if (!check_superblock(query, fs) || !query_check_size(query, blocks, fs->blocksize))
        return false;
    if (query->free == NULL) {
        query->estimated_bytes = min_u64(ext2fs_free_blocks_count(fs->super), blocks) * fs->blocksize;
        return true;
    }

    const bool is_empty = journal_is_empty(fs);

    if (channel->has_failed)
        return false;
    if (!is_empty)
        return doubt(query->error, "its journal needs replay");
    return scan_groups(query, fs);
}

bool ext_bitmaps_map(struct fs_query *query)
{
    const int flags =
        EXT2_FLAG_64BITS | EXT2_FLAG_SKIP_MMP | (query->free == NULL ? EXT2_FLAG_SUPER_ONLY : 0);
    struct ext_channel channel = {0};
    ext2_filsys fs = NULL;
    const errcode_t result = ext_channel_open_fs(&channel, query, flags, &fs);

    if (result == EXT2_ET_UNSUPP_FEATURE || result == EXT2_ET_RO_UNSUPP_FEATURE)
        return doubt(query->error, "it has an unknown feature");
    if (result != 0 && channel.has_failed)
        return false;
    if (result != 0)
        return doubt(query->error, "it cannot be opened; run e2fsck");

    const bool ok = inspect(query, fs, &channel);

    ext2fs_close_free(&fs);
    return ok;
}

#else

bool ext_bitmaps_map(struct fs_query *query)
{
    return doubt(query->error, "this nsclone was built without libext2fs (the package libext2fs-dev)");
}

#endif
