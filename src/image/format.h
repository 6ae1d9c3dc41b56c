/* The constants of the image format, and its header and trailer to and from bytes. docs/format.md specifies
 * them. A decode function returns NULL, or a text that says what is wrong. */
#pragma once

#include "image/fingerprint.h"
#include <nsclone.h>

enum {
    FORMAT_WHOLE_LEAVES = 1, /* the versions */
    FORMAT_PAGES = 2,
    PASSES_MAX = 64,
    CHAIN_IMAGES_MAX = NSCLONE_CHAIN_MAX,
    CHAIN_LAYERS_MAX = 1024, /* the passes of all images of a chain together */
    IMAGE_ID_BYTES = 16,
    PACKED_MAGIC_BYTES = 16,

    /* Each structure is the content of a frame, between a head and a SHA-256. */
    FRAME_HEAD_BYTES = 40,
    FRAME_OVERHEAD_BYTES = FRAME_HEAD_BYTES + DIGEST_BYTES,
    FRAME_BYTES_MAX = 256 * 1024,
    HEADER_CONTENT_BYTES = 1156, /* at least; in version 2, HEADER_2_CONTENT_BYTES */
    HEADER_2_CONTENT_BYTES = 1188,
    TRAILER_CONTENT_BYTES = 112,
    TRAILER_FRAME_BYTES = FRAME_OVERHEAD_BYTES + TRAILER_CONTENT_BYTES,
    FRAME_START_BYTES = 12, /* of a frame's head, up to the end of the tag */
    SKIPPABLE_HEAD_BYTES = 8,
};

#define FRAME_MAGIC UINT32_C(0x184d2a5b)
#define METADATA_MAGIC UINT32_C(0x184d2a5c)
#define TAG_HEADER "NSCH"
#define TAG_RECORD "NSCR"
#define TAG_INDEX "NSCI"
#define TAG_SPARE_HEADER "NSCS"
#define TAG_TRAILER "NSCT"

/* The first bytes of a packed image. They make stock zstd refuse the file. */
extern const uint8_t packed_magic[PACKED_MAGIC_BYTES];

/* A reader refuses an image that has a feature bit which the reader does not know. */
enum feature {
    FEATURE_PACKED = 1 << 0,
    FEATURE_METADATA = 1 << 1,
    FEATURE_ZONES = 1 << 2,
    FEATURE_PASSES = 1 << 3,
    FEATURE_PARENT = 1 << 4,
    FEATURE_FINGERPRINTS = 1 << 5, /* since version 2 */
};

/* What a child knows its parent by. */
struct image_identity {
    uint8_t id[IMAGE_ID_BYTES];
    uint8_t digest[DIGEST_BYTES];
    uint64_t created_ns; /* 0 where a child of version 1 names its parent */
};

struct image_parent {
    struct image_identity identity;
    uint32_t depth; /* the number of ancestors that the child had when it was written */
    char name[256]; /* without a folder */
};

struct image_header {
    uint8_t id[IMAGE_ID_BYTES];
    uint32_t version;
    uint64_t features;
    uint64_t created_ns; /* since 1970 */
    enum nsclone_map map;
    int32_t level; /* see image/level.h */
    struct disk disk;
    char source[256]; /* the source's name when the image was made */
    struct image_parent parent;
    uint64_t recipients_sum; /* identifies the recipients (see keys_sum_recipients); 0 if unknown or not
                                  encrypted */
    struct fingerprint_key fingerprint_key; /* since version 2 */
    bool is_padded;                         /* a writer adds a byte that readers ignore; since version 2 */
};

struct image_trailer {
    uint64_t index_position;
    uint64_t record_count;
    uint32_t passes;
    enum nsclone_map map; /* NSCLONE_MAP_FULL if the header's map was given up on the way */
    bool inconsistent;    /* the source may have changed while it was read */
    uint64_t bytes[EXTENT_KINDS];
    uint64_t data_extents;
    uint8_t digest[DIGEST_BYTES];
};

/* The features that an image of this disk must announce. */
uint64_t header_features_for(const struct disk *disk);

/* The encode functions return the content's length, which with the overhead fits FRAME_BYTES_MAX. */
size_t header_encode(const struct image_header *header, uint8_t *content);
/* Leaves `id` alone, and stops after `version` and `features` if either is unknown. */
const char *header_decode(const uint8_t *content, size_t bytes, struct image_header *header);
bool header_is_supported(const struct image_header *header);
bool header_has(const struct image_header *header, enum feature feature);

/* True for an incremental or live image, whose layers must be merged. */
bool header_is_layered(const struct image_header *header);

/* Whether an image may have patched leaves, whose digests can be checked only after merging. */
bool header_allows_patches(const struct image_header *header);

/* A child of version 1 names its parent's file, by its id. A child of version 2 names the disk and its
 * moment, so the parent may be flattened, or merged with its own ancestors, while the child stays as it is.
 */
bool identity_is_named(const struct image_identity *image, const struct image_identity *named);

struct image_identity identity_of(const struct image_header *header, const uint8_t digest[DIGEST_BYTES]);

size_t trailer_encode(const struct image_trailer *trailer, uint8_t *content);
const char *trailer_decode(const uint8_t *content, size_t bytes, struct image_trailer *trailer);

/* Sets the error for damage at a position in the image, and returns false. */
bool format_damaged(struct error *error, const char *name, uint64_t position, const char *problem);
