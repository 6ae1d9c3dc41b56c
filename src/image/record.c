#include "image/record.h"

#include "base/bytes.h"

enum {
    FIXED_BYTES = 32,
    EXTENT_BYTES = 8,
    FRAME_LENGTH_BYTES = 4,
    RUN_COUNT_BYTES = 2,
    FINGERPRINT_BYTES = 8,
    KIND_SHIFT = 60
};

_Static_assert(FRAME_OVERHEAD_BYTES + FIXED_BYTES + BATCH_EXTENTS_MAX * EXTENT_BYTES +
                       (BATCH_LEAVES_MAX + 1) * DIGEST_BYTES +
                       BATCH_RUNS_MAX * (FRAME_LENGTH_BYTES + RUN_COUNT_BYTES + FINGERPRINT_BYTES) <=
                   FRAME_BYTES_MAX,
               "the largest table fits a frame");

/* The run after the last one that a data frame holds. */
static size_t end_run_of(const struct batch *batch, size_t frame)
{
    return frame + 1 < batch->frame_count ? batch->frames[frame + 1].first_run : batch->run_count;
}

struct run record_frame_content(const struct batch *batch, size_t index)
{
    const struct run *last = &batch->runs[end_run_of(batch, index) - 1];
    struct run content = batch->runs[batch->frames[index].first_run];

    content.length = last->position + last->length - content.position;
    return content;
}

size_t record_frame_of_run(const struct batch *batch, const struct run *run)
{
    size_t low = 0;

    for (size_t high = batch->frame_count - 1; low < high;) {
        const size_t middle = low + (high - low) / 2;

        if (&batch->runs[end_run_of(batch, middle)] <= run)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

uint32_t record_frame_bytes(const struct batch *batch, size_t index)
{
    return index < batch->frame_count ? batch->frames[index].coded_bytes : batch->metadata_frame_bytes;
}

uint32_t record_zstd_bytes(const struct batch *batch, size_t index)
{
    return record_frame_bytes(batch, index) - (index < batch->frame_count ? 0 : SKIPPABLE_HEAD_BYTES);
}

static bool is_stored(const struct batch *batch, const struct leaf *leaf, size_t page)
{
    return batch_run_at(batch, leaf->start + page * PAGE_BYTES) != NULL;
}

static void put_fingerprints(uint8_t **cursor, const struct batch *batch)
{
    for (const struct leaf *leaf = batch->leaves; leaf < batch->leaves + batch->leaf_count; leaf++) {
        for (size_t page = 0; page < LEAF_PAGES; page++) {
            if (is_stored(batch, leaf, page))
                put_u64(cursor, leaf->fingerprints[page]);
        }
    }
}

size_t record_encode(const struct batch *batch, const struct image_header *header, uint8_t *content)
{
    uint8_t *cursor = content;

    put_u64(&cursor, batch->range.start);
    put_u32(&cursor, batch->pass);
    put_u32(&cursor, (uint32_t)batch->extent_count);
    put_u32(&cursor, (uint32_t)batch->leaf_count);
    put_u32(&cursor, (uint32_t)batch->frame_count);
    put_u32(&cursor, batch->metadata_frame_bytes);
    put_u32(&cursor, batch->coded_crc);
    for (size_t i = 0; i < batch->extent_count; i++) {
        const struct extent *extent = &batch->extents[i];

        put_u64(&cursor, (extent->end - extent->start) | (uint64_t)extent->kind << KIND_SHIFT);
    }
    for (size_t i = 0; i < batch->leaf_count; i++)
        put_bytes(&cursor, batch->leaves[i].digest, DIGEST_BYTES);
    for (size_t i = 0; i < batch->frame_count; i++)
        put_u32(&cursor, batch->frames[i].coded_bytes);
    for (size_t i = 0; header->version >= FORMAT_PAGES && i < batch->frame_count; i++)
        put_u16(&cursor, (uint16_t)(end_run_of(batch, i) - batch->frames[i].first_run));
    if (batch_has_patches(batch))
        put_bytes(&cursor, batch->patch_digest, DIGEST_BYTES);
    if (header_has(header, FEATURE_FINGERPRINTS))
        put_fingerprints(&cursor, batch);
    return (size_t)(cursor - content);
}

static const char *decode_extents(const uint8_t **cursor, size_t count, const struct image_header *header,
                                  struct batch *batch)
{
    const struct disk *disk = &header->disk;
    const uint64_t size = disk->size_bytes;
    const uint64_t unit = header_features_for(disk) != 0 ? disk->block_size : SECTOR_BYTES;
    const uint64_t unchanged_unit = header_allows_patches(header) ? PAGE_BYTES : LEAF_BYTES;

    if (batch->range.start >= size || batch->range.start % LEAF_BYTES != 0)
        return "a record starts in the wrong place";
    for (size_t i = 0; i < count; i++) {
        const uint64_t field = take_u64(cursor);
        const uint64_t kind = field >> KIND_SHIFT;
        const uint64_t end = batch->range.end + (field & ((UINT64_C(1) << KIND_SHIFT) - 1));

        if (kind >= EXTENT_KINDS)
            return "an extent is of an unknown kind";
        if (end == batch->range.end || end > size || (end < size && end % unit != 0))
            return "an extent has an impossible length";
        if (kind == EXTENT_UNCHANGED &&
            ((batch->pass == 0 && !header_has(header, FEATURE_PARENT)) ||
             batch->range.end % unchanged_unit != 0 || (end < size && end % unchanged_unit != 0)))
            return "an extent cannot be unchanged";
        batch_append(batch, (enum extent_kind)kind, end);
    }
    if (batch->range.end < size && batch->range.end % LEAF_BYTES != 0)
        return "a record ends inside a leaf";
    if (!batch_lay_out(batch, PAGE_BYTES))
        return "a record holds too much";
    return NULL;
}

/* The length of the table whose extents the batch has. */
static uint64_t table_bytes(const struct batch *batch, const struct image_header *header,
                            uint64_t extent_count)
{
    uint64_t bytes = FIXED_BYTES + extent_count * EXTENT_BYTES + batch->leaf_count * DIGEST_BYTES +
                     batch->frame_count * FRAME_LENGTH_BYTES;

    if (header->version >= FORMAT_PAGES)
        bytes += batch->frame_count * RUN_COUNT_BYTES;
    if (batch_has_patches(batch))
        bytes += DIGEST_BYTES;
    if (header_has(header, FEATURE_FINGERPRINTS))
        bytes += align_up(batch_stored_bytes(batch), PAGE_BYTES) / PAGE_BYTES * FINGERPRINT_BYTES;
    return bytes;
}

/* Returns whether the frames hold every run once. In version 1, either each frame holds one run or the only
 * frame holds all. */
static bool decode_frames(const uint8_t **cursor, const struct image_header *header, struct batch *batch)
{
    size_t run = 0;

    for (size_t i = 0; i < batch->frame_count; i++)
        batch->frames[i].coded_bytes = take_u32(cursor);
    for (size_t i = 0; i < batch->frame_count; i++) {
        size_t run_count = batch->frame_count == 1 ? batch->run_count : 1;

        if (header->version >= FORMAT_PAGES)
            run_count = take_u16(cursor);
        if (run_count == 0 || (run_count > 1 && !header_has(header, FEATURE_PACKED)))
            return false;
        batch->frames[i].first_run = (uint32_t)run;
        run += run_count;
    }
    return run == batch->run_count;
}

static void decode_fingerprints(const uint8_t **cursor, const struct image_header *header,
                                struct batch *batch)
{
    for (struct leaf *leaf = batch->leaves; leaf < batch->leaves + batch->leaf_count; leaf++) {
        for (size_t page = 0; page < LEAF_PAGES; page++) {
            const bool is_listed = header_has(header, FEATURE_FINGERPRINTS) && is_stored(batch, leaf, page);

            leaf->fingerprints[page] = is_listed ? take_u64(cursor) : FINGERPRINT_NONE;
        }
    }
}

const char *record_decode(const uint8_t *content, size_t bytes, const struct image_header *header,
                          struct batch *batch)
{
    if (bytes < FIXED_BYTES)
        return "a record is too short";
    batch_reset(batch, take_u64(&content));
    batch->pass = take_u32(&content);

    const uint64_t extent_count = take_u32(&content);
    const uint64_t leaf_count = take_u32(&content);
    const uint64_t frame_count = take_u32(&content);

    batch->payload.block_size = header->disk.block_size;
    batch->payload.metadata_size = header->disk.metadata_size;
    batch->metadata_frame_bytes = take_u32(&content);
    batch->coded_crc = take_u32(&content);
    if (batch->pass >= (header_has(header, FEATURE_PASSES) ? PASSES_MAX : 1))
        return "a record uses a feature that the header does not announce";
    if (extent_count == 0 || extent_count > BATCH_EXTENTS_MAX ||
        bytes < FIXED_BYTES + extent_count * EXTENT_BYTES)
        return "a record's counts do not fit its length";

    const char *problem = decode_extents(&content, extent_count, header, batch);

    if (problem != NULL)
        return problem;

    const bool has_metadata = header->disk.metadata_size != 0 && frame_count > 0;

    if (leaf_count != batch->leaf_count || frame_count > batch->run_count)
        return "a record's counts do not fit its extents";
    batch->frame_count = frame_count;
    if (bytes != table_bytes(batch, header, extent_count))
        return "a record's counts do not fit its length";
    if (has_metadata ? batch->metadata_frame_bytes <= SKIPPABLE_HEAD_BYTES : batch->metadata_frame_bytes != 0)
        return "a record's metadata does not fit the header";

    for (size_t i = 0; i < leaf_count; i++)
        take_bytes(&content, batch->leaves[i].digest, DIGEST_BYTES);
    if (!decode_frames(&content, header, batch))
        return "a record's frames do not fit its extents";
    memset(batch->patch_digest, 0, DIGEST_BYTES);
    if (batch_has_patches(batch))
        take_bytes(&content, batch->patch_digest, DIGEST_BYTES);
    decode_fingerprints(&content, header, batch);
    return batch_coded_bytes(batch) <= BATCH_CODED_BYTES ? NULL : "a record's frames are too long";
}
