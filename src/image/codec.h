/* The work on a batch that runs on every core: digests and zstd. Each function takes the number of a thread,
 * below `threads`. Calls with different numbers may run at the same time. */
#pragma once

#include "base/batch.h"
#include "image/level.h"

#define SMALL_FRAME_BYTES (256 * KIB) /* of content; the most that near runs share */

struct codec;

/* How a batch's runs are put into frames. */
enum frame_layout {
    FRAME_FOR_EACH_RUN, /* as a plain image needs */
    FRAME_FOR_ALL_RUNS,
    FRAME_FOR_NEAR_RUNS, /* where the batch leaves something unchanged, and will be merged with other layers
                          */
};

struct codec_settings {
    uint32_t threads;
    int32_t level;
    const struct level_chooser *chooser; /* overrides `level`; may be NULL */
    enum frame_layout layout;
    const char *name; /* of the image, for errors; it must outlive the codec */
};

struct codec *codec_new(struct codec_settings settings, struct error *error) MUST_CHECK;
void codec_free(struct codec *codec);

/* The next four are `work` functions of a pipeline whose `worker` is a codec. */

/* Fills in the leaves' digests, and clears their fingerprints. */
bool codec_digest(void *worker, uint32_t thread, struct batch *batch, struct error *error) MUST_CHECK;
/* Compresses the payload into `coded`. */
bool codec_compress(void *worker, uint32_t thread, struct batch *batch, struct error *error) MUST_CHECK;
/* Checks the CRC of `coded`, expands it into the payload, and checks that against the digests. */
bool codec_decode(void *worker, uint32_t thread, struct batch *batch, struct error *error) MUST_CHECK;
/* Drops the metadata, and recomputes the digests from the data alone. */
bool codec_drop_metadata(void *worker, uint32_t thread, struct batch *batch, struct error *error) MUST_CHECK;

/* As codec_digest, for the leaves from number `first` on. */
bool codec_digest_from(struct codec *codec, uint32_t thread, struct batch *batch, size_t first,
                       struct error *error) MUST_CHECK;

/* Expands a frame into a buffer that the thread's next call reuses. A damaged frame is no error here and
 * leaves arbitrary bytes, so each leaf that is built from them must pass codec_check_leaves. */
uint8_t *codec_expand_frame(struct codec *codec, uint32_t thread, const uint8_t *frame, size_t frame_bytes,
                            struct error *error) MUST_CHECK;
/* Says of each leaf whether it matches its digest. A patched or unwanted leaf is not checked, and counts as
 * intact. */
bool codec_check_leaves(struct codec *codec, uint32_t thread, const struct batch *batch,
                        bool intact[BATCH_LEAVES_MAX], struct error *error) MUST_CHECK;
