#include "target/patched_leaves.h"

#include "stream/device_reader.h"
#include "stream/filters.h"

static bool list_range(struct extent_list *list, uint64_t start, uint64_t end, struct error *error)
{
    return extent_list_add(list, (struct listed_extent){start, end, EXTENT_DATA}, error);
}

static bool add_leaf(struct patched_leaves *patched, const struct batch *batch, struct range leaf,
                     struct error *error)
{
    if (patched->leaves == NULL) {
        patched->leaves = allocate(1, sizeof *patched->leaves, error);
        patched->contents = allocate(1, sizeof *patched->contents, error);
    }
    if (patched->leaves == NULL || patched->contents == NULL ||
        !list_range(patched->leaves, leaf.start, leaf.end, error))
        return false;

    for (size_t i = batch_extent_at(batch, leaf.start);
         i < batch->extent_count && batch->extents[i].start < leaf.end; i++) {
        const struct extent *extent = &batch->extents[i];

        if (extent->kind != EXTENT_HOLE && !list_range(patched->contents, max_u64(extent->start, leaf.start),
                                                       min_u64(extent->end, leaf.end), error))
            return false;
    }
    return true;
}

bool patched_leaves_add(struct patched_leaves *patched, const struct batch *batch, struct error *error)
{
    for (const struct leaf *leaf = batch->leaves; leaf < batch->leaves + batch->leaf_count; leaf++) {
        if (leaf->is_patched && !add_leaf(patched, batch, batch_leaf_range(batch, leaf), error))
            return false;
    }
    return true;
}

static bool read_leaves(struct task *task, struct device_reader_settings settings, struct disk_digest *digest,
                        struct error *error)
{
    CLEANUP(stream_closep) struct stream *stream = device_reader_open(task, settings, error);

    if (stream == NULL)
        return false;
    filter_digest_disk(stream, digest);
    return stream_for_each(stream, NULL, NULL, error);
}

bool patched_leaves_read_back(struct patched_leaves *patched, struct task *task, struct device *device,
                              const struct disk *disk, struct disk_digest *digest, struct error *error)
{
    if (patched->leaves == NULL)
        return true;

    CLEANUP(patched_leaves_close)
    struct patched_leaves taken = {TAKE(patched->leaves), TAKE(patched->contents)};
    CLEANUP(map_closep) struct map *leaves = map_from_list(taken.leaves, error);
    CLEANUP(map_closep) struct map *contents = map_from_list(taken.contents, error);
    const struct device_reader_settings settings = {
        .device = device,
        .size_bytes = disk->size_bytes,
        .map = contents,
        .changes = leaves,
        .with_metadata = disk->metadata_size != 0,
        .with_digests = true,
    };

    if (leaves == NULL || contents == NULL)
        return false;
    return read_leaves(task, settings, digest, error);
}

void patched_leaves_close(struct patched_leaves *patched)
{
    extent_list_free(TAKE(patched->leaves));
    extent_list_free(TAKE(patched->contents));
}
