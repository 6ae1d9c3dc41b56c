/* Writes a target without zones: pads data to the target's write units, and gives gaps to the zeroer. */
#include "engine/write_strategy.h"

#include "base/bytes.h"
#include "base/container_of.h"
#include "engine/chunk_initializer.h"
#include "engine/zeroer.h"

/* From weakest to strongest. Each write unit gets the strongest action that any of its bytes needs: data is
 * padded with the zeros around it, and zeroing spreads into a hole. Only a kept range has exact edges. */
enum action {
    ACTION_KEEP,
    ACTION_DISCARD,
    ACTION_ZERO,
    ACTION_WRITE
};

/* The target is covered from start to end by spans: consecutive bytes that get the same action. */
struct write_conventional {
    struct write_strategy strategy;
    struct write_context context;
    struct zeroer *zeroer;
    struct chunk_initializer initializer;
    struct grid unit;
    struct range span;  /* the current one; whole blocks by the time it is closed */
    enum action action; /* of the current span */
    struct request_group reads;
    uint8_t *block; /* for preserve_partial_block */
};

/* Extends the current span up to `end` over a gap, which a span of writes pads with zeros. */
static bool extend_span(struct write_conventional *self, uint64_t end, struct error *error)
{
    const struct range gap = {self->span.end, end};

    self->span.end = end;
    if (self->action != ACTION_WRITE)
        return true;
    return write_coalescer_put(self->context.coalescer, gap, NO_PAYLOAD, NULL, error);
}

/* Closes the current span at `edge`, which lies inside it, and begins an empty span there. */
static bool begin_span(struct write_conventional *self, enum action action, uint64_t edge,
                       struct error *error)
{
    const struct range closed = {self->span.start, edge};
    const enum action closed_action = self->action;

    self->action = action;
    self->span = (struct range){edge, edge};
    if (closed_action == ACTION_ZERO)
        return zeroer_zero(self->zeroer, closed, error);
    if (closed_action == ACTION_DISCARD)
        return zeroer_discard(self->zeroer, closed, error);
    return true;
}

/* Switches to an action that is at least as strong as the current one. The new span reaches back to the start
 * of the write unit, unless those bytes are to be kept. */
static bool raise_action(struct write_conventional *self, enum action action, struct error *error)
{
    const uint64_t at = self->span.end;
    const uint64_t unit_start = max_u64(grid_floor(self->unit, at), self->span.start);

    if (action == self->action)
        return true;
    if (!begin_span(self, action, self->action == ACTION_KEEP ? at : unit_start, error))
        return false;
    return extend_span(self, at, error);
}

static bool put_data(struct write_conventional *self, struct payload payload, uint64_t end,
                     struct request_group *in_place, struct error *error)
{
    const struct range write = {self->span.end, end};

    if (!chunk_initializer_prepare(&self->initializer, write, error) ||
        !raise_action(self, ACTION_WRITE, error))
        return false;
    self->span.end = end;
    return write_coalescer_put(self->context.coalescer, write, payload, in_place, error);
}

/* A weaker action than the current one takes effect only from the next write unit. */
static bool put_gap(struct write_conventional *self, enum action action, uint64_t end, struct error *error)
{
    const uint64_t unit_end = grid_ceiling(self->unit, self->span.end);

    if (action >= self->action) {
        if (!raise_action(self, action, error))
            return false;
    } else if (end > unit_end) {
        if (!extend_span(self, unit_end, error) || !begin_span(self, action, unit_end, error))
            return false;
    }
    return extend_span(self, end, error);
}

static bool read_unwritten_as_zeros(struct request_group *group, const struct request *request)
{
    (void)group;
    if (request->outcome == OUTCOME_UNWRITTEN)
        payload_clear(request->payload, request->length);
    return request->outcome == OUTCOME_UNWRITTEN;
}

/* Keeps the bytes up to `end`, which share a block with bytes that change, by reading and rewriting them. */
static bool preserve_partial_block(struct write_conventional *self, uint64_t end, struct error *error)
{
    struct queue *queue = self->context.queue;
    const uint64_t block_bytes = self->context.device->block_bytes;
    const struct request request = {
        .operation = OP_READ,
        .offset = align_down(self->span.end, block_bytes),
        .length = block_bytes,
        .payload.data = self->block,
    };

    if (self->span.end == end)
        return true;
    if (!queue_submit(queue, request, &self->reads, error) || !queue_wait(queue, &self->reads, error))
        return false;
    return put_data(self, payload_after(request.payload, self->span.end % block_bytes), end, NULL, error);
}

static bool put_kept(struct write_conventional *self, uint64_t end, struct error *error)
{
    const uint64_t block_bytes = self->context.device->block_bytes;

    if (!preserve_partial_block(self, min_u64(align_up(self->span.end, block_bytes), end), error))
        return false;
    if (align_down(end, block_bytes) > self->span.end) {
        if (!begin_span(self, ACTION_KEEP, self->span.end, error))
            return false;
        self->span.end = align_down(end, block_bytes);
    }
    return preserve_partial_block(self, end, error);
}

static bool conventional_put(struct write_strategy *strategy, const struct extent *extent,
                             struct payload payload, struct request_group *in_place, struct error *error)
{
    struct write_conventional *self = container_of(strategy, struct write_conventional, strategy);

    if (extent->kind == EXTENT_DATA)
        return put_data(self, payload, extent->end, in_place, error);
    if (extent->kind == EXTENT_UNCHANGED)
        return put_kept(self, extent->end, error);
    if (extent->kind != EXTENT_HOLE || self->context.holes == NSCLONE_HOLES_ZERO)
        return put_gap(self, ACTION_ZERO, extent->end, error);
    if (self->context.holes == NSCLONE_HOLES_DISCARD)
        return put_gap(self, ACTION_DISCARD, extent->end, error);
    return put_kept(self, extent->end, error);
}

/* Completes the last block: with zeros past the end of a file, and otherwise with what the target holds. */
static bool conventional_finish(struct write_strategy *strategy, struct error *error)
{
    struct write_conventional *self = container_of(strategy, struct write_conventional, strategy);
    const struct device *device = self->context.device;
    const uint64_t end = align_up(self->span.end, device->block_bytes);

    if (self->span.end == device->disk.size_bytes) {
        if (!put_gap(self, ACTION_ZERO, end, error))
            return false;
    } else if (!preserve_partial_block(self, end, error)) {
        return false;
    }
    if (!begin_span(self, ACTION_KEEP, end, error) || !write_coalescer_submit(self->context.coalescer, error))
        return false;
    return zeroer_finish(self->zeroer, error);
}

static void conventional_free(struct write_strategy *strategy)
{
    struct write_conventional *self = container_of(strategy, struct write_conventional, strategy);

    zeroer_free(self->zeroer);
    chunk_initializer_close(&self->initializer);
    buffer_free(self->block, BLOCK_BYTES_MAX);
    free(self);
}

struct write_strategy *write_conventional_new(struct write_context context, struct error *error)
{
    struct write_conventional *self = allocate(1, sizeof *self, error);

    if (self == NULL)
        return NULL;
    self->strategy = (struct write_strategy){conventional_put, conventional_finish, conventional_free};
    self->context = context;
    self->initializer = (struct chunk_initializer){.queue = context.queue, .device = context.device};
    self->unit = queue_plan(context.queue, PLAN_WRITE).unit;

    /* Do not pad here: the padding could reach into a chunk that has not been initialized. */
    if (context.device->thin_volume.exposes_old_data)
        self->unit = (struct grid){.size = context.device->block_bytes};
    self->reads.on_error = read_unwritten_as_zeros;
    self->block = buffer_new(BLOCK_BYTES_MAX, error);
    if (self->block != NULL)
        self->zeroer = zeroer_new(context.task, context.device, context.queue, context.is_later_pass, error);
    if (self->zeroer != NULL)
        return &self->strategy;
    conventional_free(&self->strategy);
    return NULL;
}
