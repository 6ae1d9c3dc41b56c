/* The place that a new image goes to: every reason to refuse it, and then its output. */
#pragma once

#include "image/chain.h"
#include "image/output.h"
#include "source/source.h"

struct image_destination {
    const char *name; /* "-" is standard output */
    enum consent consent;
    bool is_read_back;       /* by --verify, which needs a file */
    uint64_t expected_bytes; /* about the most that the image can take */
    /* What the image must neither overwrite nor be stored on. Each may be NULL. */
    const struct source *source;
    const struct chain *chain;

    /* Set by image_destination_check. */
    bool is_pipe; /* standard output, a FIFO or a character device */
    bool replaces;
};

/* Creates nothing. It may ask the user. */
bool image_destination_check(struct image_destination *place, struct task *task,
                             struct error *error) MUST_CHECK;

struct output *image_destination_open(const struct image_destination *place, struct task *task,
                                      struct error *error) MUST_CHECK;
