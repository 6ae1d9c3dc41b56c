/* The free space of a btrfs on one device: what lies in no chunk, and in each place of a chunk, what the
 * extent tree does not list. That tree has the extents of all subvolumes and snapshots, and the trees' own
 * nodes. The caches of free space are derived from it, and are not used. */
#include "map/fs/btrfs.h"

#include "base/bytes.h"
#include "map/fs/btrfs_chunks.h"

#define RESERVED_BYTES MIB /* at the start: for boot loaders, and the first superblock */
#define SPARE_SUPERBLOCK_BYTES (64 * KIB)

/* Up to RAID1C34, and simple quotas. That leaves out zones, and the features that replace the extent tree or
 * add another translation of addresses. */
#define KNOWN_INCOMPATIBLE_FEATURES UINT64_C(0x10fff)
/* The free space tree and its validity, verity, and the block group tree. */
#define KNOWN_READ_ONLY_FEATURES UINT64_C(0xf)

static const uint64_t spare_superblocks[] = {64 * MIB, 256 * GIB};

/* One place of a chunk. */
struct stripe {
    struct range physical;
    const struct chunk *chunk;
};

struct btrfs_survey {
    struct fs_query *query;
    struct btrfs_trees *trees;
    struct chunks chunks;
    struct stripe *stripes;
    size_t stripe_count;

    size_t device_count;
    uint64_t device_bytes;
    uint64_t counted_stripe_bytes; /* by the device's item */

    /* The stripe that is being mapped. */
    const struct stripe *stripe;
    uint64_t reached; /* a logical address */
    uint64_t extent_bytes;
    uint64_t counted_extent_bytes; /* by its block group; BYTES_UNKNOWN if it has none */
};

static bool counts_disagree(const struct btrfs_survey *survey)
{
    return doubt(survey->query->error, "its trees contradict its counts; run btrfs check");
}

/* No tree lists the spare superblocks, even where they lie inside a chunk. */
static bool add_free(const struct btrfs_survey *survey, struct range range)
{
    range.start = max_u64(range.start, RESERVED_BYTES);
    for (size_t i = 0; i < COUNT_OF(spare_superblocks); i++) {
        const struct range spare = {spare_superblocks[i], spare_superblocks[i] + SPARE_SUPERBLOCK_BYTES};

        if (!ranges_overlap(range, spare))
            continue;
        if (range.start < spare.start &&
            !query_add_free(survey->query, (struct range){range.start, spare.start}))
            return false;
        range.start = spare.end;
    }
    return range.start >= range.end || query_add_free(survey->query, range);
}

static bool add_free_up_to(const struct btrfs_survey *survey, uint64_t logical_end)
{
    const uint64_t shift = survey->stripe->physical.start - survey->stripe->chunk->logical.start;

    return add_free(survey, (struct range){survey->reached + shift, logical_end + shift});
}

/* The other items between the extents are references to them. */
static bool take_extent(void *context, const struct tree_item *item)
{
    struct btrfs_survey *survey = context;
    const uint64_t start = item->key.object;
    const uint64_t bytes =
        item->key.type == BTRFS_METADATA_ITEM_KEY ? survey->trees->node_bytes : item->key.offset;

    if (item->key.type != BTRFS_EXTENT_ITEM_KEY && item->key.type != BTRFS_METADATA_ITEM_KEY)
        return true;

    /* While it is mounted, an extent may have been replaced by a longer one since the last reply. */
    if (bytes > survey->stripe->chunk->logical.end - start ||
        (start < survey->reached && survey->trees->holds_still))
        return doubt(survey->query->error, "its extents overlap; run btrfs check");
    if (start > survey->reached && !add_free_up_to(survey, start))
        return false;
    survey->reached = max_u64(survey->reached, start + bytes);
    survey->extent_bytes += bytes;
    return true;
}

static bool take_block_group(void *context, const struct tree_item *item)
{
    struct btrfs_survey *survey = context;

    if (item->bytes >= sizeof(struct btrfs_block_group_item))
        survey->counted_extent_bytes = load_u64(item->data + offsetof(struct btrfs_block_group_item, used));
    return true;
}

static bool count_extents(struct btrfs_survey *survey, struct range logical)
{
    const bool has_own_tree = (survey->trees->read_only_features & FEATURE_BLOCK_GROUP_TREE) != 0;
    const struct tree_key key = {logical.start, BTRFS_BLOCK_GROUP_ITEM_KEY, logical.end - logical.start};
    const struct tree_search search = {has_own_tree ? BLOCK_GROUP_TREE : BTRFS_EXTENT_TREE_OBJECTID, key, key,
                                       take_block_group, survey};

    survey->counted_extent_bytes = BYTES_UNKNOWN;
    return survey->trees->search(survey->trees, &search);
}

static bool map_stripe(struct btrfs_survey *survey, const struct stripe *stripe)
{
    const struct range logical = stripe->chunk->logical;
    const struct tree_search search = {
        .tree = BTRFS_EXTENT_TREE_OBJECTID,
        .first = {logical.start, 0, 0},
        .last = {logical.end - 1, UINT8_MAX, UINT64_MAX},
        .visit = take_extent,
        .context = survey,
    };

    survey->stripe = stripe;
    survey->reached = logical.start;
    survey->extent_bytes = 0;
    if (survey->query->free == NULL) {
        if (!count_extents(survey, logical))
            return false;
        survey->extent_bytes = min_u64(survey->counted_extent_bytes, logical.end - logical.start);
        survey->reached += survey->extent_bytes;
        return add_free_up_to(survey, logical.end);
    }
    if (!survey->trees->search(survey->trees, &search) || !count_extents(survey, logical))
        return false;
    if (survey->trees->holds_still && survey->extent_bytes != survey->counted_extent_bytes)
        return counts_disagree(survey);
    return add_free_up_to(survey, logical.end);
}

static bool map_stripes(struct btrfs_survey *survey)
{
    uint64_t reached = 0;
    uint64_t stripe_bytes = 0;
    uint64_t extent_bytes = 0;

    for (const struct stripe *stripe = survey->stripes; stripe < survey->stripes + survey->stripe_count;
         stripe++) {
        if (stripe->physical.start < reached || stripe->physical.end > survey->device_bytes)
            return doubt(survey->query->error, "its chunks overlap, or pass its end; run btrfs check");
        if (!add_free(survey, (struct range){reached, stripe->physical.start}) || !map_stripe(survey, stripe))
            return false;
        reached = stripe->physical.end;
        stripe_bytes += stripe->physical.end - stripe->physical.start;
        if (stripe->physical.start == stripe->chunk->places[0])
            extent_bytes += survey->extent_bytes;
    }
    if (survey->trees->holds_still &&
        (stripe_bytes != survey->counted_stripe_bytes || extent_bytes != survey->trees->used_bytes))
        return counts_disagree(survey);
    return add_free(survey, (struct range){reached, survey->device_bytes});
}

static bool list_stripes(struct btrfs_survey *survey)
{
    if (!chunks_load(&survey->chunks, survey->trees, survey->query->error))
        return false;
    if (survey->chunks.count == 0)
        return doubt(survey->query->error, "it has no chunks; run btrfs check");
    survey->stripes =
        allocate(survey->chunks.count, COUNT_OF(survey->chunks.list->places) * sizeof *survey->stripes,
                 survey->query->error);
    if (survey->stripes == NULL)
        return false;
    for (const struct chunk *chunk = survey->chunks.list; chunk < survey->chunks.list + survey->chunks.count;
         chunk++) {
        const uint64_t bytes = chunk->logical.end - chunk->logical.start;

        for (size_t i = 0; i < chunk->place_count; i++)
            survey->stripes[survey->stripe_count++] =
                (struct stripe){{chunk->places[i], chunk->places[i] + bytes}, chunk};
    }
    qsort(survey->stripes, survey->stripe_count, sizeof *survey->stripes, compare_range_starts);
    return true;
}

static bool take_device(void *context, const struct tree_item *item)
{
    struct btrfs_survey *survey = context;

    if (item->bytes < sizeof(struct btrfs_dev_item))
        return doubt(survey->query->error, "its list of devices is damaged; run btrfs check");
    survey->device_count++;
    survey->device_bytes = load_u64(item->data + offsetof(struct btrfs_dev_item, total_bytes));
    survey->counted_stripe_bytes = load_u64(item->data + offsetof(struct btrfs_dev_item, bytes_used));
    return true;
}

static bool find_device(struct btrfs_survey *survey)
{
    const struct tree_search search = {
        .tree = BTRFS_CHUNK_TREE_OBJECTID,
        .first = {BTRFS_DEV_ITEMS_OBJECTID, BTRFS_DEV_ITEM_KEY, 0},
        .last = {BTRFS_DEV_ITEMS_OBJECTID, BTRFS_DEV_ITEM_KEY, UINT64_MAX},
        .visit = take_device,
        .context = survey,
    };

    if (!survey->trees->search(survey->trees, &search))
        return false;
    if (survey->device_count != 1)
        return doubt(survey->query->error, "it spans several devices");
    return query_check_size(survey->query, survey->device_bytes, 1);
}

static void survey_close(struct btrfs_survey *survey)
{
    free(survey->stripes);
    chunks_close(&survey->chunks);
    btrfs_trees_closep(&survey->trees);
}

bool btrfs_map(struct fs_query *query)
{
    const bool may_change = query->mount != NULL && !query->mount->read_only;
    CLEANUP(survey_close) struct btrfs_survey survey = {.query = query};

    survey.trees = may_change ? btrfs_trees_in_kernel(query) : btrfs_trees_on_disk(query);
    if (survey.trees == NULL)
        return false;
    if ((survey.trees->incompatible_features & ~KNOWN_INCOMPATIBLE_FEATURES) != 0 ||
        (survey.trees->read_only_features & ~KNOWN_READ_ONLY_FEATURES) != 0)
        return doubt(query->error, "it has an unknown feature");
    return find_device(&survey) && list_stripes(&survey) && map_stripes(&survey);
}
