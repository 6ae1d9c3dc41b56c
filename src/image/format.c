#include "image/format.h"

#include "base/bytes.h"
#include "base/text.h"

#include <inttypes.h>

enum {
    HEADER_STABLE_BYTES = 16, /* the part that every version starts with */

    DISK_THIN = 1 << 0,
    DISK_ANY_BLOCK_SIZE = 1 << 1,
    DISK_METADATA_EXTENDED = 1 << 2,
    TRAILER_INCONSISTENT = 1 << 0,
};

/* This is zstd's own magic, then a frame header with the reserved bit set. With an unknown magic instead,
 * `zstd -dcf` would pass the file through as if it were the disk. */
const uint8_t packed_magic[PACKED_MAGIC_BYTES] = "\x28\xb5\x2f\xfd\x08nsclone pk\n";

bool format_damaged(struct error *error, const char *name, uint64_t position, const char *problem)
{
    return fail(error, NSCLONE_DAMAGED,
                "%s is damaged at byte %" PRIu64 ": %s; use another copy of the image, or restore --salvage",
                name, position, problem);
}

static void put_text(uint8_t **cursor, const char *text, size_t field_bytes)
{
    memset(*cursor, 0, field_bytes);
    memcpy(*cursor, text, strnlen(text, field_bytes - 1));
    *cursor += field_bytes;
}

static void take_text(const uint8_t **cursor, char *text, size_t field_bytes)
{
    take_bytes(cursor, text, field_bytes);
    text[field_bytes - 1] = '\0';
}

uint64_t header_features_for(const struct disk *disk)
{
    return (disk->metadata_size != 0 ? FEATURE_METADATA : 0U) | (disk->zone_bytes != 0 ? FEATURE_ZONES : 0U);
}

size_t header_encode(const struct image_header *header, uint8_t *content)
{
    const struct disk *disk = &header->disk;
    uint8_t *cursor = content;

    put_u32(&cursor, header->version);
    put_u32(&cursor, (disk->thin ? DISK_THIN : 0U) | (disk->any_block_size ? DISK_ANY_BLOCK_SIZE : 0U) |
                         (disk->metadata_extended ? DISK_METADATA_EXTENDED : 0U));
    put_u64(&cursor, header->features);
    put_u64(&cursor, 0);
    put_u64(&cursor, header->created_ns);
    put_u64(&cursor, disk->size_bytes);
    put_u64(&cursor, disk->capacity_bytes);
    put_u64(&cursor, disk->allocated_bytes);
    put_u64(&cursor, disk->zone_bytes);
    put_u64(&cursor, disk->zone_capacity_bytes);
    put_u64(&cursor, disk->active_zones);
    put_u32(&cursor, disk->block_size);
    put_u32(&cursor, disk->metadata_size);
    put_u32(&cursor, disk->protection);
    put_u32(&cursor, disk->protection_format);
    put_u32(&cursor, disk->kind);
    put_u32(&cursor, disk->hole_reads);
    put_u32(&cursor, header->map);
    put_u32(&cursor, (uint32_t)header->level);
    for (size_t i = 0; i < HINTS; i++)
        put_u64(&cursor, disk->hints[i]);
    put_text(&cursor, disk->model, sizeof disk->model);
    put_text(&cursor, disk->serial, sizeof disk->serial);
    put_text(&cursor, disk->identity, sizeof disk->identity);
    put_text(&cursor, header->source, sizeof header->source);
    put_bytes(&cursor, header->parent.identity.id, IMAGE_ID_BYTES);
    put_bytes(&cursor, header->parent.identity.digest, DIGEST_BYTES);
    put_u32(&cursor, header->parent.depth);
    put_text(&cursor, header->parent.name, sizeof header->parent.name);
    if (header->recipients_sum != 0 || header->version >= FORMAT_PAGES)
        put_u64(&cursor, header->recipients_sum);
    if (header->version >= FORMAT_PAGES) {
        put_u64(&cursor, header->parent.identity.created_ns);
        put_bytes(&cursor, header->fingerprint_key.bytes, FINGERPRINT_KEY_BYTES);
        if (header->is_padded)
            *cursor++ = 0;
    }
    return (size_t)(cursor - content);
}

bool header_is_supported(const struct image_header *header)
{
    if (header->version == FORMAT_WHOLE_LEAVES)
        return header->features < 2 * (uint64_t)FEATURE_PARENT;
    return header->version == FORMAT_PAGES && header->features < 2 * (uint64_t)FEATURE_FINGERPRINTS;
}

bool header_has(const struct image_header *header, enum feature feature)
{
    return (header->features & feature) != 0;
}

bool header_is_layered(const struct image_header *header)
{
    return header_has(header, FEATURE_PASSES) || header_has(header, FEATURE_PARENT);
}

bool header_allows_patches(const struct image_header *header)
{
    return header->version >= FORMAT_PAGES && header_is_layered(header);
}

bool identity_is_named(const struct image_identity *image, const struct image_identity *named)
{
    if (memcmp(image->digest, named->digest, DIGEST_BYTES) != 0)
        return false;
    if (named->created_ns != 0)
        return image->created_ns == named->created_ns;
    return memcmp(image->id, named->id, IMAGE_ID_BYTES) == 0;
}

struct image_identity identity_of(const struct image_header *header, const uint8_t digest[DIGEST_BYTES])
{
    struct image_identity identity = {.created_ns = header->created_ns};

    memcpy(identity.id, header->id, IMAGE_ID_BYTES);
    memcpy(identity.digest, digest, DIGEST_BYTES);
    return identity;
}

static const char *check_header(const struct image_header *header)
{
    const struct disk *disk = &header->disk;

    if (disk->size_bytes > DISK_BYTES_MAX)
        return "the disk is larger than 1 EiB";
    if (disk->block_size < SECTOR_BYTES || LEAF_BYTES % disk->block_size != 0)
        return "the block size is not a power of two from 512 bytes to 64 KiB";
    if (disk->kind > DISK_NVME || disk->hole_reads > HOLES_READ_ERRORS || header->map > NSCLONE_MAP_FULL)
        return "a field of the header is out of range";
    if ((header->features & (FEATURE_METADATA | FEATURE_ZONES)) != header_features_for(disk))
        return "the header's features do not match its disk";
    if (disk->metadata_size > disk->block_size ||
        (header_features_for(disk) != 0 && disk->size_bytes % disk->block_size != 0))
        return "the size of the metadata or of the disk does not fit the block size";
    if (disk->zone_bytes != 0 &&
        (disk->size_bytes % disk->zone_bytes != 0 || disk->zone_capacity_bytes > disk->zone_bytes))
        return "the zones do not fit the disk";
    if (header_is_layered(header) && !header_has(header, FEATURE_PACKED))
        return "the header's features contradict each other";
    if (header->parent.depth >= CHAIN_IMAGES_MAX ||
        (header->parent.depth != 0) != header_has(header, FEATURE_PARENT))
        return "the depth of its chain is impossible";
    return NULL;
}

const char *header_decode(const uint8_t *content, size_t bytes, struct image_header *header)
{
    struct disk *disk = &header->disk;

    if (bytes < HEADER_STABLE_BYTES)
        return "the header is too short";
    header->version = take_u32(&content);

    const uint32_t flags = take_u32(&content);

    header->features = take_u64(&content);
    if (!header_is_supported(header))
        return NULL;
    if (bytes < (header->version >= FORMAT_PAGES ? HEADER_2_CONTENT_BYTES : HEADER_CONTENT_BYTES))
        return "the header is too short";

    disk->thin = (flags & DISK_THIN) != 0;
    disk->any_block_size = (flags & DISK_ANY_BLOCK_SIZE) != 0;
    disk->metadata_extended = (flags & DISK_METADATA_EXTENDED) != 0;
    take_u64(&content); /* features that a reader may ignore */
    header->created_ns = take_u64(&content);
    disk->size_bytes = take_u64(&content);
    disk->capacity_bytes = take_u64(&content);
    disk->allocated_bytes = take_u64(&content);
    disk->zone_bytes = take_u64(&content);
    disk->zone_capacity_bytes = take_u64(&content);
    disk->active_zones = take_u64(&content);
    disk->block_size = take_u32(&content);
    disk->metadata_size = take_u32(&content);
    disk->protection = (uint8_t)take_u32(&content);
    disk->protection_format = take_u32(&content);
    disk->kind = take_u32(&content);
    disk->hole_reads = take_u32(&content);
    header->map = take_u32(&content);
    header->level = (int32_t)take_u32(&content);
    for (size_t i = 0; i < HINTS; i++)
        disk->hints[i] = take_u64(&content);
    take_text(&content, disk->model, sizeof disk->model);
    take_text(&content, disk->serial, sizeof disk->serial);
    take_text(&content, disk->identity, sizeof disk->identity);
    take_text(&content, header->source, sizeof header->source);
    take_bytes(&content, header->parent.identity.id, IMAGE_ID_BYTES);
    take_bytes(&content, header->parent.identity.digest, DIGEST_BYTES);
    header->parent.depth = take_u32(&content);
    take_text(&content, header->parent.name, sizeof header->parent.name);
    header->recipients_sum =
        bytes >= HEADER_CONTENT_BYTES + sizeof header->recipients_sum ? take_u64(&content) : 0;
    if (header->version >= FORMAT_PAGES) {
        header->parent.identity.created_ns = take_u64(&content);
        take_bytes(&content, header->fingerprint_key.bytes, FINGERPRINT_KEY_BYTES);
    }
    return check_header(header);
}

size_t trailer_encode(const struct image_trailer *trailer, uint8_t *content)
{
    uint8_t *cursor = content;

    put_u64(&cursor, trailer->index_position);
    put_u64(&cursor, trailer->record_count);
    put_u32(&cursor, trailer->passes);
    put_u32(&cursor, trailer->map);
    put_u64(&cursor, trailer->inconsistent ? TRAILER_INCONSISTENT : 0);
    for (size_t kind = 0; kind < EXTENT_KINDS; kind++)
        put_u64(&cursor, trailer->bytes[kind]);
    put_u64(&cursor, trailer->data_extents);
    put_bytes(&cursor, trailer->digest, DIGEST_BYTES);
    return (size_t)(cursor - content);
}

const char *trailer_decode(const uint8_t *content, size_t bytes, struct image_trailer *trailer)
{
    if (bytes != TRAILER_CONTENT_BYTES)
        return "the trailer has the wrong length";
    trailer->index_position = take_u64(&content);
    trailer->record_count = take_u64(&content);
    trailer->passes = take_u32(&content);
    trailer->map = take_u32(&content);
    trailer->inconsistent = (take_u64(&content) & TRAILER_INCONSISTENT) != 0;
    for (size_t kind = 0; kind < EXTENT_KINDS; kind++)
        trailer->bytes[kind] = take_u64(&content);
    trailer->data_extents = take_u64(&content);
    take_bytes(&content, trailer->digest, DIGEST_BYTES);
    if (trailer->map > NSCLONE_MAP_FULL || trailer->passes == 0 || trailer->passes > PASSES_MAX)
        return "a field of the trailer is out of range";
    return NULL;
}
