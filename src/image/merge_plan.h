/* How to put one merged batch together: the frames that it needs from any number of layers, and which part of
 * each goes where. One thread plans and reads, and another may then expand. */
#pragma once

#include "image/codec.h"
#include "image/layer.h"

struct merge_plan;

struct merge_plan *merge_plan_new(struct error *error) MUST_CHECK;
void merge_plan_free(struct merge_plan *plan);

/* Empties the plan. It will read frames into the batch's `coded`. `copies` is as for input_read_deferred. */
void merge_plan_begin(struct merge_plan *plan, struct batch *batch, struct deferred_copies *copies);

/* Pages that come from one place: from one run of a layer's current record, or with `run` NULL, zeros. */
struct piece {
    struct range range;
    struct image_layer *layer;
    const struct run *run;
};

/* Whether a batch that has `stored_bytes` of data should take these pieces too. It should not start a large
 * frame whose rest it cannot hold, since the next batch would have to expand that frame again. */
bool merge_plan_has_room(const struct merge_plan *plan, uint64_t stored_bytes, const struct piece *pieces,
                         size_t count);

/* Reads the piece's frames, unless an earlier piece has. */
bool merge_plan_add(struct merge_plan *plan, const struct piece *piece, struct error *error) MUST_CHECK;

/* Shifts the batch, once it has been laid out, and the plan with it. */
void merge_plan_shift(struct merge_plan *plan, uint64_t bytes);

/* Fills the payload of the batch, which has been laid out, except for the unwanted leaves. Damage leaves
 * wrong bytes, so every other leaf must then be checked. */
bool merge_plan_expand(const struct merge_plan *plan, struct codec *codec, uint32_t thread,
                       struct error *error) MUST_CHECK;
