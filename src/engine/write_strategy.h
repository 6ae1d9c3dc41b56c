/* The writer's two ways of putting extents onto a target: conventional (anywhere) and zone by zone. */
#pragma once

#include "base/batch.h"
#include "engine/write_coalescer.h"

struct write_strategy {
    /* Extents come in order. For data extents, `payload` and `in_place` are as for write_coalescer_put. */
    bool (*put)(struct write_strategy *strategy, const struct extent *extent, struct payload payload,
                struct request_group *in_place, struct error *error);
    /* Submits all that is left. */
    bool (*finish)(struct write_strategy *strategy, struct error *error);
    /* Free the queue first. */
    void (*free)(struct write_strategy *strategy);
};

/* What a strategy works with. The pointers stay the writer's. */
struct write_context {
    struct task *task;
    struct device *device;
    struct queue *queue;
    struct write_coalescer *coalescer;
    struct payload format; /* as for write_coalescer_new */
    uint64_t size_bytes;   /* of the disk that is written */
    enum nsclone_holes holes;
    bool is_later_pass; /* of a disk that comes in layers */
};

struct write_strategy *write_conventional_new(struct write_context context, struct error *error) MUST_CHECK;
/* Resets the zones that the disk covers. */
struct write_strategy *write_zoned_new(struct write_context context, struct error *error) MUST_CHECK;
