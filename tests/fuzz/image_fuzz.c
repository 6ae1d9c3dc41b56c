/* An image whose checksums have been made to fit: read in order, merged, and salvaged. */
#include "fuzz.h"

#include "base/bytes.h"
#include "digest/leaf_digests.h"
#include "image/merger.h"
#include "stream/image_reader.h"

enum {
    BATCHES_MOST = 8,
    CRC_AT = FRAME_HEAD_BYTES + 28,
    POSITION_AT = 32
};

uint32_t __wrap_crc32c(const uint8_t *bytes, size_t count)
{
    (void)bytes;
    (void)count;
    return 0;
}

static void repair(uint8_t *image, size_t bytes)
{
    static struct hasher hasher;
    struct error error;

    for (size_t at = 0; at + FRAME_OVERHEAD_BYTES <= bytes; at++) {
        const uint64_t length = load_u32(image + at + 4) + UINT64_C(8);
        uint8_t *cursor = image + at + POSITION_AT;

        if (load_u32(image + at) != FRAME_MAGIC || length < FRAME_OVERHEAD_BYTES || length > bytes - at)
            continue;
        put_u64(&cursor, at);
        if (frame_starts(image + at, TAG_RECORD))
            memset(image + at + CRC_AT, 0, sizeof(uint32_t));
        hasher_begin(&hasher);
        hasher_add(&hasher, image + at, length - DIGEST_BYTES);
        require(hasher_end(&hasher, image + at + length - DIGEST_BYTES, &error));
        at += length - 1;
    }
}

/* What the engine relies on. */
static void check_batch(const struct batch *batch)
{
    struct leaf_walk walk = {.batch = batch};
    struct leaf_digest leaf;

    require(batch->extent_count > 0 && batch->range.start < batch->range.end &&
            batch->range.start % LEAF_BYTES == 0);
    require(batch_stored_bytes(batch) <= BATCH_DATA_BYTES);
    while (leaf_walk_next(&walk, &leaf))
        require(leaf.range.start < leaf.range.end && leaf.range.end <= batch->range.end);
    require(walk.leaf == batch->leaf_count);
}

static void read_in_order(struct image_reader *reader, struct codec *codec, struct batch *batch,
                          struct error *error)
{
    bool more = false;

    for (int count = 0; count < BATCHES_MOST && decoder_has_more(reader->decoder, &more, error); count++) {
        if (!more) {
            require(decoder_finish(reader->decoder, error) || error->status == NSCLONE_DAMAGED);
            return;
        }
        if (!decoder_next(reader->decoder, batch, true, NULL, error))
            return;
        check_batch(batch);
        require(codec_decode(codec, 0, batch, error) || error->status == NSCLONE_DAMAGED);
    }
}

static void read_merged(struct image_reader *reader, struct codec *codec, struct batch *batch,
                        struct error *error)
{
    struct merger *merger =
        image_reader_merge(reader, error) ? merger_new(reader->chain, codec, 1, error) : NULL;

    struct range rest = {0, reader->header->disk.size_bytes};

    for (int count = 0; merger != NULL && count < BATCHES_MOST && rest.start < rest.end &&
                        merger_load(merger, batch, &rest, 1, NULL, error);
         count++) {
        require(batch->range.end > rest.start);
        rest.start = batch->range.end;
        require(merger_assemble(merger, 0, batch, error) || error->status == NSCLONE_DAMAGED);
        check_batch(batch);
    }
    merger_free(merger);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes)
{
    static uint8_t memory[2 * BATCH_DATA_BYTES + BATCH_CODED_BYTES];
    static struct batch batch = {.payload = {memory, memory + BATCH_DATA_BYTES, 0, 0},
                                 .coded = memory + 2 * BATCH_DATA_BYTES};
    static struct codec *codec;
    static struct keys keys;
    uint8_t *image = memcpy(malloc(bytes + 1), data, bytes);
    char path[32];

    repair(image, bytes);
    as_file(image, bytes, path);
    free(image);

    for (int way = 0; way < 3; way++) {
        const struct image_settings settings = {.input = {.keys = &keys, .salvage = way == 2},
                                                .view = VIEW_FILE};
        struct task task;
        struct error error;

        task_begin(&task, (struct task_callbacks){0}, 1, 0);
        if (codec == NULL)
            codec = codec_new((struct codec_settings){.threads = 1, .name = "image"}, &error);

        struct image_reader *reader = image_reader_open(&task, path, settings, &error);

        if (reader != NULL)
            (way == 0 ? read_in_order : read_merged)(reader, codec, &batch, &error);
        image_reader_close(reader);
        task_end(&task);
    }
    return 0;
}
