#include "delta/unchanged_filter.h"

#include <string.h>

/* What one thread has found in its batch. */
struct findings {
    size_t unchanged_count;
    struct range unchanged[BATCH_EXTENTS_MAX / 2];

    /* The batch's leaves that remain, and the baseline's fingerprints for each of them. */
    size_t changed_count;
    size_t changed[BATCH_LEAVES_MAX];
    struct leaf old[BATCH_LEAVES_MAX];

    struct extent scratch[BATCH_EXTENTS_MAX];
};

struct unchanged_filter {
    struct leaf_iterator *baseline;
    struct fingerprinter *fingerprinter; /* NULL if only whole leaves are dropped */
    bool has_fingerprints;               /* the batches arrive with them */
    bool has_begun;
    uint32_t pass;              /* of the stream's first batch */
    struct leaf_digest known;   /* the baseline's latest leaf */
    struct findings findings[]; /* for each thread */
};

/* A leaf with unreadable blocks is always passed on, so that the loss is reported. The disk's last leaf may
 * be short, and then does not match a longer one. */
static bool are_alike(const struct leaf_digest *leaf, const struct leaf_digest *known,
                      const struct leaf_iterator *baseline)
{
    const size_t digest_bytes = baseline->is_abridged ? ABRIDGED_DIGEST_BYTES : DIGEST_BYTES;

    return memcmp(leaf->digest, known->digest, digest_bytes) == 0 && !leaf_has_unreadable(leaf) &&
           !leaf_has_unreadable(known) &&
           (baseline->holes_equal_zeros || memcmp(leaf->holes, known->holes, sizeof leaf->holes) == 0) &&
           (leaf->range.end % LEAF_BYTES == 0 || known->range.end <= leaf->range.end);
}

/* Follows the baseline to the leaf's end even after a difference. The baseline may be the target itself, and
 * no place on it may be written before it has been read. `old` gets the fingerprints that a patch may rely
 * on. */
static bool compare_with_baseline(struct unchanged_filter *filter, const struct leaf_digest *leaf,
                                  bool *is_unchanged, struct leaf *old, struct error *error)
{
    struct leaf_iterator *baseline = filter->baseline;
    struct leaf_digest *known = &filter->known;

    *is_unchanged = true;
    *old = (struct leaf){.start = leaf->range.start};
    if (baseline->skip != NULL)
        baseline->skip(baseline, leaf->range.start);
    for (uint64_t at = leaf->range.start; at < leaf->range.end; at = known->range.end) {
        while (known->range.end <= at) {
            if (!baseline->next(baseline, known, error))
                return false;
        }
        if (known->range.start > at || !are_alike(leaf, known, baseline))
            *is_unchanged = false;
        if (known->range.start == old->start && !leaf_has_unreadable(known) && !leaf_has_unreadable(leaf))
            memcpy(old->fingerprints, known->fingerprints, sizeof old->fingerprints);
    }
    return true;
}

/* False if the batch has no space for another unchanged extent. One extent stays spare, for a cut. */
static bool add_unchanged(struct findings *found, const struct batch *batch, struct range range)
{
    if (found->unchanged_count > 0 && found->unchanged[found->unchanged_count - 1].end == range.start)
        found->unchanged[found->unchanged_count - 1].end = range.end;
    else if (batch->extent_count + 2 * (found->unchanged_count + 1) < BATCH_EXTENTS_MAX)
        found->unchanged[found->unchanged_count++] = range;
    else
        return false;
    return true;
}

/* A target need not zero all of a long gap because it has data in a few leaves of that. */
static bool find_unchanged_in_gap(struct unchanged_filter *filter, struct findings *found,
                                  const struct batch *batch, const struct leaf_digest *gap,
                                  struct error *error)
{
    const struct leaf_digest *known = &filter->known;
    struct leaf_digest part = *gap;

    for (; part.range.start < gap->range.end; part.range.start = part.range.end) {
        bool is_unchanged = false;
        struct leaf old;

        /* The first leaf brings the baseline up to here, and its entry then tells how many more are alike. */
        part.range.end = min_u64(part.range.start + LEAF_BYTES, gap->range.end);
        if (!compare_with_baseline(filter, &part, &is_unchanged, &old, error))
            return false;

        const uint64_t alike_end =
            known->range.start > part.range.start ? known->range.start : known->range.end;

        part.range.end = max_u64(part.range.end, align_down(min_u64(alike_end, gap->range.end), LEAF_BYTES));
        if (is_unchanged)
            add_unchanged(found, batch, part.range);
    }
    return true;
}

static bool find_unchanged_leaves(void *context, uint32_t thread, struct batch *batch, struct error *error)
{
    struct unchanged_filter *filter = context;
    struct findings *found = &filter->findings[thread];
    struct leaf_walk walk = {.batch = batch};
    struct leaf_digest leaf;

    found->unchanged_count = 0;
    found->changed_count = 0;
    if (!filter->has_begun)
        filter->pass = batch->pass;
    filter->has_begun = true;
    if (batch->pass != filter->pass)
        return true;

    for (size_t index = 0; leaf_walk_next(&walk, &leaf); index = walk.leaf) {
        const bool has_data = walk.leaf > index;
        bool is_unchanged = false;
        struct leaf old;

        if (!has_data && filter->baseline->holes_equal_zeros) {
            if (!find_unchanged_in_gap(filter, found, batch, &leaf, error))
                return false;
            continue;
        }
        if (!compare_with_baseline(filter, &leaf, &is_unchanged, &old, error))
            return false;
        if (is_unchanged)
            is_unchanged = add_unchanged(found, batch, leaf.range);
        if (has_data)
            batch->leaves[index].is_unwanted = is_unchanged;
        if (!is_unchanged && has_data) {
            found->changed[found->changed_count] = index;
            found->old[found->changed_count++] = old;
        }
    }
    return true;
}

static bool is_same_page(uint64_t fingerprint, uint64_t old, bool is_abridged)
{
    const uint64_t known_bits =
        is_abridged ? (UINT64_C(1) << 8 * ABRIDGED_FINGERPRINT_BYTES) - 1 : UINT64_MAX;

    return old > FINGERPRINT_UNKNOWN && (fingerprint & known_bits) == old;
}

/* A block that is larger than a page is dropped whole or not at all. */
static void find_unchanged_pages(struct findings *found, const struct batch *batch, const struct leaf *leaf,
                                 const struct leaf *old, bool is_abridged)
{
    const struct range range = batch_leaf_range(batch, leaf);
    const uint64_t unit = max_u64(PAGE_BYTES, batch->payload.block_size);
    uint64_t same_starts[LEAF_PAGES];
    size_t same_count = 0;

    for (uint64_t at = 0; at < LEAF_BYTES; at += unit) {
        bool is_same = true;

        for (size_t page = at / PAGE_BYTES; page < (at + unit) / PAGE_BYTES; page++)
            is_same &= is_same_page(leaf->fingerprints[page], old->fingerprints[page], is_abridged);
        if (is_same)
            same_starts[same_count++] = range.start + at;
    }

    /* The digest says that the leaf has changed, as when the disk has shrunk, so it must not become an
     * unchanged leaf. */
    if (same_count * unit == range.end - range.start)
        return;
    for (size_t i = 0; i < same_count; i++)
        add_unchanged(found, batch, (struct range){same_starts[i], same_starts[i] + unit});
}

static bool patch_changed_leaves(struct unchanged_filter *filter, uint32_t thread, struct batch *batch,
                                 struct error *error)
{
    const struct leaf_iterator *baseline = filter->baseline;
    const struct fingerprint_finder *finder = &baseline->fingerprint_finder;
    struct findings *found = &filter->findings[thread];

    if (finder->find != NULL &&
        !finder->find(finder->context, thread, found->old, found->changed_count, error))
        return false;
    /* A cut between the two steps may have removed the last leaves. */
    for (size_t i = 0; i < found->changed_count && found->changed[i] < batch->leaf_count; i++) {
        const size_t index = found->changed[i];

        if (!filter->has_fingerprints &&
            !fingerprint_leaf(filter->fingerprinter, thread, batch, index, error))
            return false;
        find_unchanged_pages(found, batch, &batch->leaves[index], &found->old[i], baseline->is_abridged);
    }
    qsort(found->unchanged, found->unchanged_count, sizeof *found->unchanged, compare_range_starts);
    return true;
}

static bool drop_unchanged(void *context, uint32_t thread, struct batch *batch, struct error *error)
{
    struct unchanged_filter *filter = context;
    struct findings *found = &filter->findings[thread];

    if (filter->fingerprinter != NULL && !patch_changed_leaves(filter, thread, batch, error))
        return false;
    if (found->unchanged_count > 0)
        batch_replace(batch, found->unchanged, found->unchanged_count, EXTENT_UNCHANGED, found->scratch);
    return true;
}

static void free_filter(void *context)
{
    struct unchanged_filter *filter = context;

    fingerprinter_free(filter->fingerprinter);
    free(filter);
}

/* Only the comparing of leaves has to be in order. The rest, which takes longer, runs on all threads at once.
 */
bool filter_drop_unchanged(struct stream *stream, struct leaf_iterator *baseline,
                           const struct fingerprint_key *key, struct error *error)
{
    const uint32_t threads = stream->task->threads;
    struct unchanged_filter *filter = allocate(1, sizeof *filter + threads * sizeof(struct findings), error);
    const struct step compare = {find_unchanged_leaves, filter, .in_order = true};

    if (filter == NULL)
        return false;
    filter->baseline = baseline;
    filter->has_fingerprints = stream->has_fingerprints;
    stream_add_early_filter(stream, (struct filter){.step = compare});
    stream_add_filter(stream,
                      (struct filter){{.work = drop_unchanged, .context = filter}, .free = free_filter});
    if (key == NULL)
        return true;
    stream->has_fingerprints = true;
    filter->fingerprinter = fingerprinter_new(key, threads, error);
    return filter->fingerprinter != NULL;
}
