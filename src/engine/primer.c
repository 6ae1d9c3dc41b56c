#include "engine/primer.h"

#include "base/bytes.h"

/* The part of the device that shares a chunk with this byte. */
static struct range chunk_at(const struct device *device, uint64_t offset)
{
    const struct range chunk = thin_volume_chunks(&device->thin, (struct range){offset, offset + 1});
    const uint64_t start = device->thin.offset_bytes;

    return (struct range){max_u64(chunk.start, start) - start,
                          min_u64(chunk.end - start, device->disk.size_bytes)};
}

/* Only zeros can come from a chunk that has yet to be mapped, or from past the end of an external origin. */
static bool has_zero_block(const uint8_t *data, uint64_t bytes, uint64_t block_bytes)
{
    for (uint64_t at = 0; at < bytes; at += block_bytes) {
        if (is_zero(data + at, block_bytes))
            return true;
    }
    return false;
}

static bool transfer(struct queue *queue, enum operation operation, struct range range, uint8_t *data,
                     struct error *error)
{
    const struct plan plan = queue_plan(queue, operation == OP_READ ? PLAN_READ : PLAN_WRITE);

    return queue_submit_range(queue, &plan, operation, range, (struct payload){.data = data}, NULL, error) &&
           queue_wait(queue, NULL, error);
}

static bool prime(struct primer *primer, struct queue *queue, const struct device *device, struct range chunk,
                  struct error *error)
{
    if (primer->chunk == NULL) {
        primer->chunk_bytes = device->thin.chunk_bytes;
        primer->chunk = buffer_new(primer->chunk_bytes, error);
    }
    primer->primed_end = chunk.end;

    /* Zeros may be on their way to this chunk, and must not be undone. */
    if (primer->chunk == NULL || !queue_wait(queue, NULL, error) ||
        !transfer(queue, OP_READ, chunk, primer->chunk, error))
        return false;
    if (!has_zero_block(primer->chunk, chunk.end - chunk.start, device->block_bytes))
        return true;
    return transfer(queue, OP_WRITE, chunk, primer->chunk, error);
}

bool primer_prepare(struct primer *primer, struct queue *queue, const struct device *device,
                    struct range write, struct error *error)
{
    if (!device->thin.exposes_old_data || write.start == write.end)
        return true;

    const struct range ends[] = {chunk_at(device, write.start), chunk_at(device, write.end - 1)};

    for (size_t i = 0; i < COUNT_OF(ends); i++) {
        const bool is_covered = write.start <= ends[i].start && ends[i].end <= write.end;

        if (!is_covered && ends[i].end > primer->primed_end && !prime(primer, queue, device, ends[i], error))
            return false;
    }
    return true;
}

void primer_close(struct primer *primer)
{
    buffer_free(primer->chunk, primer->chunk_bytes);
}
