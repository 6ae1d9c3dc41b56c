/* Reads a chain as one disk. Each leaf comes from the newest layer that holds it, and the unchanged pages of
 * a patched leaf come from the layers below that. Where the chain has a floor, what lies in the floor stays
 * unchanged, and the pages of a leaf that stays patched are checked only by their fingerprints. */
#pragma once

#include "image/chain.h"
#include "image/codec.h"

struct merger;

/* Without a codec, the batches have extents, digests and fingerprints, but no data. With a codec, each batch
 * has a `slot` below `slots`. The chain and the codec must outlive the merger. */
struct merger *merger_new(struct chain *chain, struct codec *codec, uint32_t slots,
                          struct error *error) MUST_CHECK;
void merger_free(struct merger *merger);

/* Fills in a batch's extents and leaves, and reads the frames that hold its data. The batch gets as much of
 * the ascending ranges of whole leaves as fits, and at least one leaf. What lies between the ranges is
 * unchanged. For one thread at a time, as the chain is. Unless `copies` is NULL, they must be run before the
 * batch is expanded. */
bool merger_load(struct merger *merger, struct batch *batch, const struct range *ranges, size_t count,
                 struct deferred_copies *copies, struct error *error) MUST_CHECK;

/* After merger_load, with a codec: as batch_shift. */
void merger_shift(struct merger *merger, struct batch *batch, uint64_t bytes);

/* Expands the frames from merger_load into the payload, and checks each leaf against its digest. `intact`
 * gets a verdict for each leaf. Different batches may be expanded at the same time, with different numbers
 * for the codec's `thread`. */
bool merger_expand(struct merger *merger, uint32_t thread, struct batch *batch, bool intact[BATCH_LEAVES_MAX],
                   struct error *error) MUST_CHECK;

/* Sets the error for a leaf of the batch that is not intact, and returns false. */
bool merger_report_damage(const struct merger *merger, const struct batch *batch, size_t leaf,
                          struct error *error);

/* merger_expand as a pipeline's `work` function, whose `worker` is a merger. A leaf that is not intact is an
 * error, or in a salvage becomes unreadable unless it is only out of date. */
bool merger_assemble(void *worker, uint32_t thread, struct batch *batch, struct error *error) MUST_CHECK;
