/* Chooses the level of a migration. A few times a second, it works out from the latest batches how long the
 * CPUs and the link would take at each level, and takes the level at which the slower of them is fastest. */
#pragma once

#include "image/level.h"

/* What some batches have cost. */
struct batch_costs {
    double data_bytes;
    double sent_bytes;
    double compress_seconds;
    double other_work_seconds; /* of the workers too, such as hashing */
    double link_seconds;       /* spent waiting for the link, and not for the receiver */
};

struct adaptive_level {
    uint32_t threads;
    int32_t level;

    /* The batches since the last choice. */
    double window_began_at;
    uint32_t window_batches;
    struct batch_costs window;

    /* Recent data, as if it had been compressed at the default level. Older windows count less. */
    struct batch_costs at_default;
    double link_speed; /* bytes a second: the most that it may carry */
    double peak_speed; /* the most that it has carried */
};

/* Starts at the default level. Times are in seconds, from any clock. */
void adaptive_level_begin(struct adaptive_level *adaptive, uint32_t threads, double now);

/* Takes in a batch that was compressed at `level` and has been sent. This may change the adaptive `level`. */
void adaptive_level_learn(struct adaptive_level *adaptive, int32_t level, struct batch_costs costs,
                          double now);
