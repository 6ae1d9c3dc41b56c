#include "check/compare.h"

#include "base/bytes.h"
#include "check/other_size.h"

#include <inttypes.h>
#include <string.h>

/* Steps through those leaves of a stream that are not zeros. */
struct cursor {
    struct stream *stream;
    struct losses *losses; /* gets the unreadable extents, or is NULL */
    struct batch *batch;
    size_t index;
    const struct leaf *leaf; /* NULL after the last */
    uint64_t unreadable_bytes;
    uint64_t hole_checksum;
};

struct comparison {
    const struct image_reader *image;
    const struct device *device;
    struct size_verdict verdict;
    struct cursor in_image;
    struct cursor on_device;
    uint8_t *leaf_buffer; /* NULL unless the device's map may skip what the image has stored */
    uint64_t buffered_bytes;
};

static uint64_t scramble(uint64_t offset)
{
    const uint64_t product = offset / SECTOR_BYTES * UINT64_C(0x9e3779b97f4a7c15);

    return (product ^ product >> 29) * UINT64_C(0xbf58476d1ce4e5b9);
}

/* The sum of this over a disk depends only on where the holes begin and end, not on how the disk is cut into
 * batches. On a zoned disk, the holes begin at the write pointers. */
static uint64_t hole_checksum(const struct batch *batch)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < batch->extent_count; i++) {
        if (batch->extents[i].kind != EXTENT_HOLE)
            sum += scramble(batch->extents[i].end) - scramble(batch->extents[i].start);
    }
    return sum;
}

static bool advance(struct cursor *cursor, struct error *error)
{
    for (;;) {
        while (cursor->batch != NULL && cursor->index < cursor->batch->leaf_count) {
            cursor->leaf = &cursor->batch->leaves[cursor->index++];
            if (!is_zero(cursor->leaf->digest, DIGEST_BYTES))
                return true;
        }
        cursor->leaf = NULL;
        cursor->index = 0;
        if (!stream_next(cursor->stream, &cursor->batch, error))
            return false;
        if (cursor->batch == NULL)
            return true;
        if (cursor->losses != NULL && !losses_add(cursor->losses, cursor->batch, error))
            return false;
        cursor->unreadable_bytes += batch_bytes_of(cursor->batch, EXTENT_UNREADABLE);
        cursor->hole_checksum += hole_checksum(cursor->batch);
    }
}

static uint64_t start_of(const struct cursor *cursor)
{
    return cursor->leaf != NULL ? cursor->leaf->start : UINT64_MAX;
}

static bool is_same_leaf(const struct leaf *a, const struct leaf *b)
{
    if (a == NULL || b == NULL)
        return a == b;
    return a->start == b->start && memcmp(a->digest, b->digest, DIGEST_BYTES) == 0;
}

static struct payload payload_at(const struct cursor *cursor, uint64_t offset)
{
    return cursor->batch != NULL ? batch_at(cursor->batch, offset) : NO_PAYLOAD;
}

/* NULL where the batch has no data. */
static const uint8_t *page_at(const struct cursor *cursor, uint64_t offset)
{
    return payload_at(cursor, align_down(offset, PAGE_BYTES)).data;
}

static uint8_t byte_at(const struct cursor *cursor, uint64_t offset)
{
    const uint8_t *page = page_at(cursor, offset);

    return page != NULL ? page[offset % PAGE_BYTES] : 0;
}

static bool is_compared(const struct comparison *both, uint64_t offset)
{
    return offset < both->verdict.compared_bytes && !overlay_covers(both->verdict.overlay, offset);
}

/* NULL stands for zeros. */
static bool is_same_page(const struct comparison *both, uint64_t offset, const uint8_t *a, const uint8_t *b)
{
    static const uint8_t zeros[PAGE_BYTES];

    a = a != NULL ? a : zeros;
    b = b != NULL ? b : zeros;
    if (memcmp(a, b, PAGE_BYTES) == 0)
        return true;
    for (uint64_t at = 0; at < PAGE_BYTES; at++) {
        if (a[at] != b[at] && is_compared(both, offset + at))
            return false;
    }
    return true;
}

static bool is_same_metadata(const struct comparison *both, uint64_t leaf_start)
{
    const uint32_t block_size = both->device->disk.block_size;

    for (uint64_t at = leaf_start; at < leaf_start + LEAF_BYTES; at += block_size) {
        const struct payload ours = payload_at(&both->in_image, at);
        const struct payload theirs = payload_at(&both->on_device, at);
        const size_t our_bytes = payload_metadata_bytes(ours, block_size);
        const size_t their_bytes = payload_metadata_bytes(theirs, block_size);

        if (!is_compared(both, at) ||
            (is_zero(ours.metadata, our_bytes) && is_zero(theirs.metadata, their_bytes)))
            continue;
        if (our_bytes != their_bytes || memcmp(ours.metadata, theirs.metadata, our_bytes) != 0)
            return false;
    }
    return true;
}

/* For a leaf that holds a part of a fitted GPT, which has been checked already. */
static bool matches_beside_overlay(const struct comparison *both, uint64_t start)
{
    const struct overlay *overlay = both->verdict.overlay;
    bool touches = false;

    for (size_t i = 0; i < overlay->count; i++)
        touches |= ranges_overlap(overlay->ranges[i], (struct range){start, start + LEAF_BYTES});
    for (uint64_t at = start; touches && at < start + LEAF_BYTES; at += PAGE_BYTES) {
        if (!is_same_page(both, at, page_at(&both->in_image, at), page_at(&both->on_device, at)))
            return false;
    }
    return touches && is_same_metadata(both, start);
}

/* Compares the image's current leaf once more, and reads from the device what its map has skipped of that. An
 * earlier version of nsclone may have stored that free space, or the file system may have freed it since. */
static bool matches_beyond_map(struct comparison *both)
{
    const struct device *device = both->device;
    const uint64_t start = start_of(&both->in_image);

    if (both->leaf_buffer == NULL || both->in_image.leaf == NULL || start > start_of(&both->on_device))
        return false;

    const uint64_t bytes = min_u64(LEAF_BYTES, align_down(device->disk.size_bytes - start, PAGE_BYTES));

    if (!device_read(device, start, both->leaf_buffer, bytes))
        return false;
    both->buffered_bytes += bytes;
    for (uint64_t at = 0; at < LEAF_BYTES; at += PAGE_BYTES) {
        const uint8_t *stored = page_at(&both->in_image, start + at);
        const uint8_t *found = page_at(&both->on_device, start + at);

        if (stored != NULL && at < bytes)
            found = both->leaf_buffer + at;
        if (!is_same_page(both, start + at, stored, found))
            return false;
    }
    return true;
}

/* Finds the first byte at which the two current leaves differ. Gives false. */
static bool fail_at_difference(const struct comparison *both, struct compare_result *result,
                               struct error *error)
{
    const char *image = input_name(both->image->input);
    const char *device = both->device->name;
    const uint64_t size = both->image->header->disk.size_bytes;
    const uint64_t start = min_u64(start_of(&both->in_image), start_of(&both->on_device));
    uint64_t offset = start;

    while (
        offset < start + LEAF_BYTES &&
        (byte_at(&both->in_image, offset) == byte_at(&both->on_device, offset) || !is_compared(both, offset)))
        offset++;
    result->has_difference = true;
    result->difference_offset = offset == start + LEAF_BYTES ? start : offset;
    if (offset == start + LEAF_BYTES)
        return fail(error, NSCLONE_DAMAGED,
                    "%s differs from %s in the metadata of the 64 KiB at offset %" PRIu64
                    "; --drop-metadata compares the data alone",
                    device, image, start);
    if (offset >= size)
        return fail(error, NSCLONE_DAMAGED,
                    "%s matches the first %" PRIu64
                    " bytes of %s, but that is larger, and differs by holding data at offset %" PRIu64,
                    image, size, device, offset);
    return fail(error, NSCLONE_DAMAGED, "%s differs from %s, first at offset %" PRIu64, device, image,
                offset);
}

static bool compare_leaves(struct comparison *both, struct losses *losses, struct compare_result *result,
                           struct error *error)
{
    struct cursor *ours = &both->in_image;
    struct cursor *theirs = &both->on_device;
    const bool are_zoned = both->device->disk.zone_bytes != 0 && both->image->header->disk.zone_bytes != 0;

    if (!advance(ours, error) || !advance(theirs, error))
        return false;
    while (ours->leaf != NULL || theirs->leaf != NULL) {
        const uint64_t start = min_u64(start_of(ours), start_of(theirs));

        if (!is_same_leaf(ours->leaf, theirs->leaf) && !matches_beside_overlay(both, start) &&
            !matches_beyond_map(both))
            return fail_at_difference(both, result, error);
        if (start_of(ours) == start && !advance(ours, error))
            return false;
        if (start_of(theirs) == start && !advance(theirs, error))
            return false;
    }

    losses->bytes = max_u64(ours->unreadable_bytes, theirs->unreadable_bytes);
    losses->what_happened = "could not be compared, being unreadable";
    if (are_zoned && ours->hole_checksum != theirs->hole_checksum)
        return fail(error, NSCLONE_DAMAGED, "%s differs from %s in its zones' write pointers",
                    both->device->name, input_name(both->image->input));
    result->matches = true;
    result->read_bytes = device_reader_read_bytes(theirs->stream) + both->buffered_bytes;
    return true;
}

/* A map makes the device's holes count as zeros. That is right if they read as zeros, or if the image was
 * made by skipping holes of the same kind. */
static enum nsclone_map map_to_compare(const struct source *source, const struct image_header *header)
{
    const enum nsclone_map wanted = source->settings.map.wanted;
    const struct disk *disk = &source->device->disk;
    const bool skipped_alike = header->map != NSCLONE_MAP_FULL && header->disk.hole_reads == disk->hole_reads;

    if (wanted != NSCLONE_MAP_AUTO || disk->zone_bytes != 0)
        return wanted;
    if (header->map == NSCLONE_MAP_FS)
        return NSCLONE_MAP_FS;
    return disk->hole_reads == HOLES_READ_ZEROS || skipped_alike ? NSCLONE_MAP_AUTO : NSCLONE_MAP_FULL;
}

static bool check_metadata(const struct image_reader *image, const struct source *source, struct error *error)
{
    const struct disk *disk = &image->header->disk;
    const struct device *device = source->device;

    if (!source->settings.drop_metadata && disk->metadata_size != 0 && !same_metadata(disk, &device->disk))
        return fail(error, NSCLONE_DAMAGED,
                    "%s differs from %s, which has %s; --drop-metadata compares the data alone", device->name,
                    input_name(image->input), disk_format_text(disk).s);
    return true;
}

static void comparison_close(struct comparison *both)
{
    buffer_free(both->leaf_buffer, LEAF_BYTES);
}

static bool compare_streams(struct fit *fit, const struct source *source, struct size_verdict verdict,
                            struct losses *losses, struct compare_result *result, struct error *error)
{
    struct image_reader *image = fit->sample.image;
    const struct image_trailer *trailer = decoder_trailer(image->decoder);
    struct map_choice choice = {.wanted = map_to_compare(source, image->header),
                                .partitions = source->settings.map.partitions};
    CLEANUP(extent_list_freep) struct extent_list *stored = NULL;
    CLEANUP(source_map_close) struct source_map map = {0};

    /* Compare every stored range, even one that the file system has since freed. */
    if (choice.wanted == NSCLONE_MAP_FS && image_reader_can_seek(image)) {
        stored = allocate(1, sizeof *stored, error);
        if (stored == NULL || !image_reader_merge(image, error) ||
            !image_reader_for_each(image, TABLES_ONLY, list_stored_extents, stored, error))
            return false;
        choice.kept = stored;
    }
    if (!source_map_open(&map, source->task, source->device, choice, verdict.compared_bytes, error))
        return false;

    struct device_reader_settings settings = source_reader_settings(source, &map);

    settings.size_bytes = verdict.compared_bytes;
    settings.with_digests = true;
    settings.rescue |= trailer != NULL && trailer->bytes[EXTENT_UNREADABLE] != 0;
    task_stage(source->task, "verifying", min_u64(map.expected_bytes, verdict.compared_bytes));

    CLEANUP(stream_closep)
    struct stream *from_image = fit_image_stream(
        fit, (struct image_stream_settings){.drop_metadata = source->settings.drop_metadata}, true, error);
    CLEANUP(stream_closep) struct stream *from_device = device_reader_open(source->task, settings, error);

    if (from_image == NULL || from_device == NULL || !stream_start(from_device, error))
        return false;

    CLEANUP(comparison_close)
    struct comparison both = {.image = image,
                              .device = source->device,
                              .verdict = verdict,
                              .in_image = {.stream = from_image},
                              .on_device = {.stream = from_device, .losses = losses}};

    /* An image from a pipe cannot tell its stored ranges in advance. */
    if (map.survey != NULL && map.survey->free_bytes != 0 && stored == NULL) {
        both.leaf_buffer = buffer_new(LEAF_BYTES, error);
        if (both.leaf_buffer == NULL)
            return false;
    }
    return compare_leaves(&both, losses, result, error);
}

bool compare_image(struct image_reader *image, const struct source *source, struct losses *losses,
                   struct compare_result *result, struct error *error)
{
    CLEANUP(fit_close) struct fit fit = {0};
    struct size_verdict verdict;

    fit_of_image(&fit, image);
    if (!check_metadata(image, source, error) || !judge_size(&fit, source->device, &verdict, error) ||
        !compare_streams(&fit, source, verdict, losses, result, error))
        return false;
    if (fit.sample.is_piped && !fit_confirm(&fit, error)) {
        error->status = error->cause == CAUSE_MISFIT ? NSCLONE_DAMAGED : error->status;
        result->matches = false;
        return false;
    }
    mention_uncompared(&fit, source->device, verdict);
    return true;
}
