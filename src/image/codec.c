#include "image/codec.h"

#include "base/bytes.h"
#include "base/crc32c.h"
#include "base/task.h"
#include "image/digest.h"
#include "image/record.h"
#include "image/zstd_frame.h"

#include <assert.h>
#include <stdlib.h>
#include <zstd.h>

enum {
    /* Data that looks random still goes through zstd, at a level that costs little more than a copy. That
     * level stores the data as it is, and still finds repeats. */
    NOISE_LEVEL = -16,
    SAMPLE_BYTES = 256,
    SAMPLE_EVERY_BYTES = 16384,
    /* Of 256 random bytes, 162 are distinct on average, with a standard deviation of 5. */
    NOISE_DISTINCT_MIN = 138,

    /* Beside zstd's own settings for LEVEL_FAST, these save a tenth of the time for 3% in size. */
    FAST_HASH_LOG = 13,
    FAST_MATCH_BYTES_MIN = 7,
    FAST_WINDOW_LOG = 22,

    /* From this level on, zstd's tables are capped: by default they would be far larger than a batch can
     * fill. */
    LARGE_LEVEL = 10,
    LARGE_HASH_LOG = 20,
    LARGE_CHAIN_LOG = 21,
};

/* What one thread works with. Each part is made on first use. */
struct lane {
    struct hasher hasher;
    ZSTD_CCtx *compressor;
    ZSTD_DCtx *expander;
    uint8_t *expanded; /* for codec_expand_frame */
};

struct codec {
    struct codec_settings settings;
    struct lane lanes[];
};

struct codec *codec_new(struct codec_settings settings, struct error *error)
{
    struct codec *codec = allocate(1, sizeof *codec + settings.threads * sizeof(struct lane), error);

    if (codec != NULL)
        codec->settings = settings;
    return codec;
}

void codec_free(struct codec *codec)
{
    for (uint32_t i = 0; codec != NULL && i < codec->settings.threads; i++) {
        hasher_close(&codec->lanes[i].hasher);
        ZSTD_freeCCtx(codec->lanes[i].compressor);
        ZSTD_freeDCtx(codec->lanes[i].expander);
        buffer_free(codec->lanes[i].expanded, BATCH_DATA_BYTES);
    }
    free(codec);
}

static struct lane *lane_of(struct codec *codec, uint32_t thread)
{
    assert(thread < codec->settings.threads);
    return &codec->lanes[thread];
}

bool codec_digest_from(struct codec *codec, uint32_t thread, struct batch *batch, size_t first,
                       struct error *error)
{
    uint8_t digests[BATCH_LEAVES_MAX][DIGEST_BYTES];
    struct leaf_list list = {0};

    for (size_t i = first; i < batch->leaf_count; i++)
        list.indexes[list.count++] = i;
    if (!digest_leaves(&lane_of(codec, thread)->hasher, batch, &list, digests, error))
        return false;
    for (size_t i = 0; i < list.count; i++) {
        struct leaf *leaf = &batch->leaves[list.indexes[i]];

        memcpy(leaf->digest, digests[i], DIGEST_BYTES);
        memset(leaf->fingerprints, FINGERPRINT_NONE, sizeof leaf->fingerprints);
    }
    return true;
}

bool codec_digest(void *worker, uint32_t thread, struct batch *batch, struct error *error)
{
    return codec_digest_from(worker, thread, batch, 0, error);
}

static bool looks_like_noise(const uint8_t *data, size_t bytes)
{
    for (size_t at = 0; at + SAMPLE_BYTES <= bytes; at += SAMPLE_EVERY_BYTES) {
        uint8_t seen[256] = {0};
        uint32_t distinct = 0;

        for (size_t i = 0; i < SAMPLE_BYTES; i++)
            seen[data[at + i]] = 1;
        for (size_t i = 0; i < sizeof seen; i++)
            distinct += seen[i];
        if (distinct < NOISE_DISTINCT_MIN)
            return false;
    }
    return bytes >= LEAF_BYTES;
}

static void set_level(ZSTD_CCtx *compressor, int32_t level)
{
    ZSTD_CCtx_reset(compressor, ZSTD_reset_session_and_parameters);
    ZSTD_CCtx_setParameter(compressor, ZSTD_c_compressionLevel, level);
    if (level == LEVEL_FAST) {
        ZSTD_CCtx_setParameter(compressor, ZSTD_c_hashLog, FAST_HASH_LOG);
        ZSTD_CCtx_setParameter(compressor, ZSTD_c_minMatch, FAST_MATCH_BYTES_MIN);
        ZSTD_CCtx_setParameter(compressor, ZSTD_c_windowLog, FAST_WINDOW_LOG);
    }
    if (level >= LARGE_LEVEL) {
        ZSTD_CCtx_setParameter(compressor, ZSTD_c_hashLog, LARGE_HASH_LOG);
        ZSTD_CCtx_setParameter(compressor, ZSTD_c_chainLog, LARGE_CHAIN_LOG);
    }
}

/* Returns the length of the frame, or an error code of zstd. */
static size_t compress(ZSTD_CCtx *compressor, int32_t level, uint8_t *into, size_t capacity,
                       const uint8_t *data, size_t bytes)
{
    if (level == LEVEL_NONE && capacity >= ZSTD_compressBound(bytes))
        return zstd_frame_store(into, data, (uint32_t)bytes);
    set_level(compressor, level);
    return ZSTD_compress2(compressor, into, capacity, data, bytes);
}

static size_t stored_metadata_bytes(const struct batch *batch)
{
    return payload_metadata_bytes(batch->payload, batch_stored_bytes(batch));
}

/* The metadata goes inside a skippable frame, so that stock zstd gives the data alone. */
static bool encode_metadata(struct lane *lane, int32_t level, struct batch *batch, struct error *error)
{
    uint8_t *cursor = batch->coded + batch_coded_bytes(batch);

    if (stored_metadata_bytes(batch) == 0)
        return true;

    const size_t bytes = compress(lane->compressor, level, cursor + SKIPPABLE_HEAD_BYTES,
                                  BATCH_FRAMES_BYTES - SKIPPABLE_HEAD_BYTES, batch->payload.metadata,
                                  stored_metadata_bytes(batch));

    if (ZSTD_isError(bytes))
        return fail(error, NSCLONE_FAILED, "zstd failed: %s", ZSTD_getErrorName(bytes));
    put_u32(&cursor, METADATA_MAGIC);
    put_u32(&cursor, (uint32_t)bytes);
    batch->metadata_frame_bytes = (uint32_t)(SKIPPABLE_HEAD_BYTES + bytes);
    return true;
}

/* Merging expands a frame once for each merged batch that needs some of it. So a frame is kept small, and
 * within about the range of one such batch. */
static bool is_near(const struct run *first, const struct run *run)
{
    return run->start / BATCH_DATA_BYTES == first->start / BATCH_DATA_BYTES &&
           run->position + run->length - first->position <= SMALL_FRAME_BYTES;
}

static void lay_out_frames(struct batch *batch, enum frame_layout layout)
{
    const struct run *first = NULL; /* of the current frame */

    if (layout == FRAME_FOR_NEAR_RUNS && batch_bytes_of(batch, EXTENT_UNCHANGED) == 0)
        layout = FRAME_FOR_ALL_RUNS;
    batch->frame_count = 0;
    for (uint32_t i = 0; i < batch->run_count; i++) {
        if (first != NULL && (layout == FRAME_FOR_ALL_RUNS ||
                              (layout == FRAME_FOR_NEAR_RUNS && is_near(first, &batch->runs[i]))))
            continue;
        first = &batch->runs[i];
        batch->frames[batch->frame_count++].first_run = i;
    }
}

bool codec_compress(void *worker, uint32_t thread, struct batch *batch, struct error *error)
{
    struct codec *codec = worker;
    const struct codec_settings *settings = &codec->settings;
    struct lane *lane = lane_of(codec, thread);
    const int32_t level = settings->chooser != NULL ? settings->chooser->level : settings->level;
    const double began_at = now_seconds();
    size_t used = 0;

    if (lane->compressor == NULL)
        lane->compressor = ZSTD_createCCtx();
    if (lane->compressor == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");

    lay_out_frames(batch, settings->layout);
    batch->metadata_frame_bytes = 0;
    for (size_t i = 0; i < batch->frame_count; i++) {
        const struct run content = record_frame_content(batch, i);
        const uint8_t *data = batch->payload.data + content.position;
        const bool is_noise = level > NOISE_LEVEL && looks_like_noise(data, content.length);
        const size_t bytes = compress(lane->compressor, is_noise ? NOISE_LEVEL : level, batch->coded + used,
                                      BATCH_FRAMES_BYTES - used, data, content.length);

        if (ZSTD_isError(bytes))
            return fail(error, NSCLONE_FAILED, "zstd failed: %s", ZSTD_getErrorName(bytes));
        batch->frames[i].coded_bytes = (uint32_t)bytes;
        used += bytes;
    }
    if (!encode_metadata(lane, level, batch, error))
        return false;
    batch->level = level;
    batch->compress_seconds = now_seconds() - began_at;
    batch->coded_crc = crc32c(batch->coded, batch_coded_bytes(batch));
    return digest_patches(&lane->hasher, batch, batch->patch_digest, error);
}

/* Returns NULL, or what is wrong with the record. */
static const char *expand(struct lane *lane, struct batch *batch)
{
    const uint8_t *frame = batch->coded;

    if (crc32c(batch->coded, batch_coded_bytes(batch)) != batch->coded_crc)
        return "a record's data fails its checksum";
    for (size_t i = 0; i < batch->frame_count; frame += batch->frames[i++].coded_bytes) {
        const struct run content = record_frame_content(batch, i);

        if (ZSTD_decompressDCtx(lane->expander, batch->payload.data + content.position, content.length, frame,
                                batch->frames[i].coded_bytes) != content.length)
            return "a record's data does not decompress";
    }
    if (batch->metadata_frame_bytes > 0 &&
        ZSTD_decompressDCtx(lane->expander, batch->payload.metadata, stored_metadata_bytes(batch),
                            frame + SKIPPABLE_HEAD_BYTES,
                            batch->metadata_frame_bytes - SKIPPABLE_HEAD_BYTES) !=
            stored_metadata_bytes(batch))
        return "a record's metadata does not decompress";
    if (!batch_clear_gaps(batch))
        return "a record holds data outside its extents";
    return NULL;
}

static bool make_expander(struct lane *lane, struct error *error)
{
    if (lane->expander == NULL)
        lane->expander = ZSTD_createDCtx();
    if (lane->expander == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");
    return true;
}

bool codec_check_leaves(struct codec *codec, uint32_t thread, const struct batch *batch,
                        bool intact[BATCH_LEAVES_MAX], struct error *error)
{
    uint8_t digests[BATCH_LEAVES_MAX][DIGEST_BYTES];
    struct leaf_list list = {0};

    for (size_t i = 0; i < batch->leaf_count; i++) {
        intact[i] = true;
        if (!batch->leaves[i].is_patched && !batch->leaves[i].is_unwanted)
            list.indexes[list.count++] = i;
    }
    if (!digest_leaves(&lane_of(codec, thread)->hasher, batch, &list, digests, error))
        return false;
    for (size_t i = 0; i < list.count; i++)
        intact[list.indexes[i]] =
            memcmp(digests[i], batch->leaves[list.indexes[i]].digest, DIGEST_BYTES) == 0;
    return true;
}

static bool check_digests(struct codec *codec, uint32_t thread, const struct batch *batch, bool *intact,
                          struct error *error)
{
    uint8_t digest[DIGEST_BYTES];
    bool intact_leaves[BATCH_LEAVES_MAX];

    if (!digest_patches(&lane_of(codec, thread)->hasher, batch, digest, error) ||
        !codec_check_leaves(codec, thread, batch, intact_leaves, error))
        return false;
    *intact = memcmp(digest, batch->patch_digest, DIGEST_BYTES) == 0;
    for (size_t i = 0; i < batch->leaf_count; i++)
        *intact &= intact_leaves[i];
    return true;
}

static bool has_only_unwanted_leaves(const struct batch *batch)
{
    for (size_t i = 0; i < batch->leaf_count; i++) {
        if (!batch->leaves[i].is_unwanted)
            return false;
    }
    return batch->leaf_count > 0;
}

bool codec_decode(void *worker, uint32_t thread, struct batch *batch, struct error *error)
{
    struct codec *codec = worker;
    struct lane *lane = lane_of(codec, thread);
    bool intact = true;

    if (has_only_unwanted_leaves(batch))
        return true;
    if (!make_expander(lane, error))
        return false;

    const char *problem = expand(lane, batch);

    if (problem == NULL && !check_digests(codec, thread, batch, &intact, error))
        return false;
    if (!intact)
        problem = "a record's data does not match its digests";
    if (problem != NULL)
        return format_damaged(error, codec->settings.name, batch->image_position, problem);
    return true;
}

bool codec_drop_metadata(void *worker, uint32_t thread, struct batch *batch, struct error *error)
{
    if (batch->payload.metadata_size == 0)
        return true;
    batch->payload.metadata_size = 0;
    return codec_digest(worker, thread, batch, error);
}

uint8_t *codec_expand_frame(struct codec *codec, uint32_t thread, const uint8_t *frame, size_t frame_bytes,
                            struct error *error)
{
    struct lane *lane = lane_of(codec, thread);

    if (!make_expander(lane, error))
        return NULL;
    if (lane->expanded == NULL)
        lane->expanded = buffer_new_inherited(BATCH_DATA_BYTES, error);
    if (lane->expanded != NULL)
        ZSTD_decompressDCtx(lane->expander, lane->expanded, BATCH_DATA_BYTES, frame, frame_bytes);
    return lane->expanded;
}
