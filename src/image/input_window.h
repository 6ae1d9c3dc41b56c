/* The memory into which an input reads ahead, and the copies out of it that are left to another thread. The
 * one thread that reads an image would otherwise spend most of its time on those copies. */
#pragma once

#include "image/input_backend.h"

#include <stdatomic.h>

enum {
    WINDOW_MEMORIES = 8,
    DEFERRED_COPIES_MAX = 1024,
};

struct window_memory {
    struct growing_buffer buffer;
    atomic_uint waiting_copies; /* it must not be reused while there are any */
};

/* Starts zeroed. A memory is allocated only once it is needed. */
struct window_pool {
    struct window_memory memories[WINDOW_MEMORIES];
};

/* A memory other than `in_use` for which no copy waits. There always is one. */
struct window_memory *window_pool_take(struct window_pool *pool, const struct window_memory *in_use);
/* No copy may be made afterwards. */
void window_pool_close(struct window_pool *pool);

/* Starts zeroed. One thread fills it, and then hands it to another. */
struct deferred_copies {
    size_t count;
    struct deferred_copy {
        uint8_t *into;
        const uint8_t *from;
        size_t bytes;
        struct window_memory *memory; /* that holds `from` */
    } list[DEFERRED_COPIES_MAX];
};

/* Adds a copy to the list. If the list or the pool is full, makes the copy at once instead. */
void window_pool_defer(struct window_pool *pool, struct deferred_copies *copies, struct deferred_copy copy);

/* Makes the copies and empties the list. Both the input and the destinations must still exist. */
void deferred_copies_run(struct deferred_copies *copies);
