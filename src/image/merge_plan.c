#include "image/merge_plan.h"

#include "image/record.h"
#include "image/record_reader.h"

#include <assert.h>
#include <string.h>

enum {
    CLIPS_MAX = 2 * BATCH_RUNS_MAX, /* one for each page, and one for its metadata */
    NO_CLIP = CLIPS_MAX,
};

/* A part of an expanded frame, which is copied to the offset `start` of the disk. */
struct clip {
    uint64_t start;
    uint32_t length;
    uint32_t position; /* in the expanded frame; in a metadata frame, that of the matching data */
    uint32_t next;     /* the next clip of the same frame, or NO_CLIP */
};

/* A frame of some layer's record that has been read. */
struct loaded_frame {
    const struct image_layer *layer;
    uint64_t image_position;
    uint8_t *coded;
    uint32_t coded_bytes;
    bool owns_coded; /* it did not fit the batch's `coded`, as when one leaf needs the large frames of many
                        layers */
    bool is_metadata;
    uint32_t first_clip;
};

struct merge_plan {
    struct batch *batch;
    struct deferred_copies *copies;
    struct loaded_frame frames[CLIPS_MAX];
    struct clip clips[CLIPS_MAX];
    uint32_t frame_count;
    uint32_t clip_count;
    uint32_t first_clip_of_zeros;
    uint64_t coded_bytes; /* used of the batch's `coded` */
};

struct merge_plan *merge_plan_new(struct error *error)
{
    return allocate(1, sizeof(struct merge_plan), error);
}

void merge_plan_begin(struct merge_plan *plan, struct batch *batch, struct deferred_copies *copies)
{
    for (uint32_t i = 0; i < plan->frame_count; i++) {
        if (plan->frames[i].owns_coded)
            free(plan->frames[i].coded);
    }
    plan->batch = batch;
    plan->copies = copies;
    plan->frame_count = 0;
    plan->clip_count = 0;
    plan->first_clip_of_zeros = NO_CLIP;
    plan->coded_bytes = 0;
}

void merge_plan_free(struct merge_plan *plan)
{
    if (plan != NULL)
        merge_plan_begin(plan, NULL, NULL);
    free(plan);
}

/* The index of a layer's frame among the loaded ones, or their count if it is not loaded. */
static uint32_t find_frame(const struct merge_plan *plan, const struct image_layer *layer, size_t frame)
{
    for (uint32_t i = plan->frame_count; i-- > 0;) {
        if (plan->frames[i].layer == layer && plan->frames[i].image_position == layer->positions[frame])
            return i;
    }
    return plan->frame_count;
}

static uint64_t bytes_to_load(const struct merge_plan *plan, const struct image_layer *layer, size_t frame)
{
    return find_frame(plan, layer, frame) == plan->frame_count ? record_frame_bytes(&layer->table, frame) : 0;
}

/* Where the piece starts in its record's data. */
static uint32_t position_of(const struct piece *piece)
{
    return piece->run->position + (uint32_t)(piece->range.start - piece->run->start);
}

bool merge_plan_has_room(const struct merge_plan *plan, uint64_t stored_bytes, const struct piece *pieces,
                         size_t count)
{
    for (const struct piece *piece = pieces; piece < pieces + count; piece++) {
        if (piece->run == NULL)
            continue;

        const struct batch *table = &piece->layer->table;
        const size_t frame = record_frame_of_run(table, piece->run);
        const uint64_t new_bytes = bytes_to_load(plan, piece->layer, frame);

        if (new_bytes == 0)
            continue;

        const struct run content = record_frame_content(table, frame);
        const uint64_t rest_bytes = content.position + content.length - position_of(piece);

        if (content.length > SMALL_FRAME_BYTES && stored_bytes + rest_bytes > BATCH_DATA_BYTES)
            return false;
        if (plan->coded_bytes + new_bytes + bytes_to_load(plan, piece->layer, table->frame_count) >
            BATCH_CODED_BYTES)
            return false;
    }
    return true;
}

/* In a salvage, a frame that is cut short shows later, as leaves that fail their digests. */
static bool load_frame(struct merge_plan *plan, const struct image_layer *layer, size_t frame,
                       struct error *error)
{
    const uint32_t bytes = record_zstd_bytes(&layer->table, frame);
    const bool fits = plan->coded_bytes + bytes <= BATCH_CODED_BYTES;
    uint8_t *coded = fits ? plan->batch->coded + plan->coded_bytes : allocate(1, bytes, error);

    if (coded == NULL)
        return false;
    if (fits)
        plan->coded_bytes += bytes;
    plan->frames[plan->frame_count++] = (struct loaded_frame){
        .layer = layer,
        .image_position = layer->positions[frame],
        .coded = coded,
        .coded_bytes = bytes,
        .owns_coded = !fits,
        .is_metadata = frame == layer->table.frame_count,
        .first_clip = NO_CLIP,
    };
    if (record_read_zstd_at(layer->input, &layer->table, layer->positions, frame, coded, plan->copies, error))
        return true;
    return input_is_salvaged(layer->input) && error->status == NSCLONE_DAMAGED;
}

static void add_clip(struct merge_plan *plan, uint32_t *first_clip, struct range range, uint32_t position)
{
    assert(plan->clip_count < CLIPS_MAX);
    plan->clips[plan->clip_count] =
        (struct clip){range.start, (uint32_t)(range.end - range.start), position, *first_clip};
    *first_clip = plan->clip_count++;
}

static bool add_from_frame(struct merge_plan *plan, const struct piece *piece, size_t frame,
                           uint32_t position, struct error *error)
{
    const uint32_t index = find_frame(plan, piece->layer, frame);

    if (index == plan->frame_count && !load_frame(plan, piece->layer, frame, error))
        return false;
    add_clip(plan, &plan->frames[index].first_clip, piece->range, position);
    return true;
}

bool merge_plan_add(struct merge_plan *plan, const struct piece *piece, struct error *error)
{
    if (piece->run == NULL) {
        add_clip(plan, &plan->first_clip_of_zeros, piece->range, 0);
        return true;
    }

    const struct batch *table = &piece->layer->table;
    const size_t frame = record_frame_of_run(table, piece->run);
    const uint32_t position = position_of(piece);

    if (!add_from_frame(plan, piece, frame, position - record_frame_content(table, frame).position, error))
        return false;
    if (table->metadata_frame_bytes == 0)
        return true;
    return add_from_frame(plan, piece, table->frame_count, position, error);
}

void merge_plan_shift(struct merge_plan *plan, uint64_t bytes)
{
    batch_shift(plan->batch, bytes);
    for (uint32_t i = 0; i < plan->clip_count; i++)
        plan->clips[i].start -= bytes;
}

static bool is_wanted(const struct merge_plan *plan, const struct loaded_frame *loaded)
{
    for (uint32_t clip = loaded->first_clip; clip != NO_CLIP; clip = plan->clips[clip].next) {
        if (!batch_leaf_at(plan->batch, align_down(plan->clips[clip].start, LEAF_BYTES))->is_unwanted)
            return true;
    }
    return false;
}

static void copy_clip(const struct batch *batch, const struct loaded_frame *loaded, const struct clip *clip,
                      const uint8_t *content)
{
    const struct payload place = batch_at(batch, clip->start);

    if (loaded->is_metadata)
        memcpy(place.metadata, content + payload_metadata_bytes(place, clip->position),
               payload_metadata_bytes(place, clip->length));
    else
        memcpy(place.data, content + clip->position, clip->length);
}

bool merge_plan_expand(const struct merge_plan *plan, struct codec *codec, uint32_t thread,
                       struct error *error)
{
    for (const struct loaded_frame *loaded = plan->frames; loaded < plan->frames + plan->frame_count;
         loaded++) {
        if (!is_wanted(plan, loaded))
            continue;

        const uint8_t *content = codec_expand_frame(codec, thread, loaded->coded, loaded->coded_bytes, error);

        if (content == NULL)
            return false;
        for (uint32_t clip = loaded->first_clip; clip != NO_CLIP; clip = plan->clips[clip].next)
            copy_clip(plan->batch, loaded, &plan->clips[clip], content);
    }
    for (uint32_t clip = plan->first_clip_of_zeros; clip != NO_CLIP; clip = plan->clips[clip].next)
        payload_clear(batch_at(plan->batch, plan->clips[clip].start), plan->clips[clip].length);
    batch_clear_gaps(plan->batch);
    return true;
}
