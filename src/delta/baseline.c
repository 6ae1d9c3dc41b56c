#include "delta/baseline.h"

#include "base/container_of.h"

static bool pass_on(const struct baseline *baseline, const struct leaf_digest *leaf, struct error *error)
{
    return baseline->digest_to_seed == NULL || disk_digest_add_base(baseline->digest_to_seed, leaf, error);
}

static bool next_leaf(struct leaf_iterator *leaves, struct leaf_digest *leaf, struct error *error)
{
    struct baseline *baseline = container_of(leaves, struct baseline, leaves);

    if (baseline->saved != NULL && !baseline->has_ended) {
        if (!baseline->saved->next(baseline->saved, leaf, error))
            return false;
        baseline->has_ended = leaf->range.end == UINT64_MAX;
        return baseline->has_ended || pass_on(baseline, leaf, error);
    }
    while (!baseline->has_ended) {
        struct batch *batch = NULL;

        if (baseline->walk.batch != NULL && leaf_walk_next(&baseline->walk, leaf))
            return pass_on(baseline, leaf, error);
        baseline->walk = (struct leaf_walk){0};
        if (!stream_next(baseline->stream, &batch, error))
            return false;
        baseline->walk.batch = batch;
        baseline->has_ended = batch == NULL;
    }
    *leaf = NO_LEAF;
    return true;
}

bool baseline_start(struct baseline *baseline, struct stream *stream, struct error *error)
{
    baseline->leaves.next = next_leaf;
    baseline->stream = stream;
    baseline->has_ended = stream == NULL;
    if (stream == NULL)
        return true;
    return stream_start(stream, error);
}

void baseline_start_from(struct baseline *baseline, struct leaf_iterator *saved)
{
    baseline->leaves.next = next_leaf;
    baseline->saved = saved;
    baseline->has_ended = false;
}

bool baseline_finish(struct baseline *baseline, struct error *error)
{
    struct leaf_digest leaf;

    while ((baseline->stream != NULL || baseline->saved != NULL) && !baseline->has_ended) {
        if (!next_leaf(&baseline->leaves, &leaf, error))
            return false;
    }
    baseline_close(baseline);
    return true;
}

void baseline_close(struct baseline *baseline)
{
    stream_close(TAKE(baseline->stream));
    baseline->has_ended = true;
}
