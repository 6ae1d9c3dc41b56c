#include "image/input_window.h"

#include "base/bytes.h"

#include <assert.h>

enum {
    READING_MEMORIES = 2 /* that the input needs for itself */
};

struct window_memory *window_pool_take(struct window_pool *pool, const struct window_memory *in_use)
{
    struct window_memory *memory = pool->memories;

    while (memory == in_use || memory->waiting_copies > 0) {
        memory++;
        assert(memory < pool->memories + WINDOW_MEMORIES);
    }
    return memory;
}

void window_pool_close(struct window_pool *pool)
{
    for (size_t i = 0; i < WINDOW_MEMORIES; i++)
        buffer_free(pool->memories[i].buffer.bytes, pool->memories[i].buffer.capacity);
}

/* Other threads only ever lower the counts, so the answer stays true. */
static bool can_spare(const struct window_pool *pool, const struct window_memory *memory)
{
    size_t others_held = 0;

    for (const struct window_memory *other = pool->memories; other < pool->memories + WINDOW_MEMORIES;
         other++) {
        if (other != memory && other->waiting_copies > 0)
            others_held++;
    }
    return others_held + 1 + READING_MEMORIES <= WINDOW_MEMORIES;
}

void window_pool_defer(struct window_pool *pool, struct deferred_copies *copies, struct deferred_copy copy)
{
    if (copies->count == DEFERRED_COPIES_MAX || !can_spare(pool, copy.memory)) {
        memcpy(copy.into, copy.from, copy.bytes);
        return;
    }
    copy.memory->waiting_copies++;
    copies->list[copies->count++] = copy;
}

void deferred_copies_run(struct deferred_copies *copies)
{
    for (const struct deferred_copy *copy = copies->list; copy < copies->list + copies->count; copy++) {
        memcpy(copy->into, copy->from, copy->bytes);
        copy->memory->waiting_copies--;
    }
    copies->count = 0;
}
