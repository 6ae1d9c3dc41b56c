#include "delta/parent_pages.h"

#include "image/merger.h"

#include <string.h>

#define READ_AHEAD_BYTES MIB /* little, since the changed leaves may lie far apart */

struct parent_pages {
    const struct image_reader *parent;
    struct fingerprinter *fingerprinter;
    struct codec *codec;

    pthread_mutex_t lock; /* over the next two */
    struct image_reader *image;
    struct merger *merger; /* NULL until it is needed */

    struct batch *batches[]; /* for each thread; NULL until it is needed */
};

DEFINE_CLEANUP(parent_pages_free, struct parent_pages)

struct parent_pages *parent_pages_new(const struct image_reader *parent, const struct fingerprint_key *key,
                                      struct error *error)
{
    const uint32_t threads = parent->task->threads;
    CLEANUP(parent_pages_freep)
    struct parent_pages *pages = allocate(1, sizeof *pages + threads * sizeof(struct batch *), error);

    if (pages == NULL)
        return NULL;
    pthread_mutex_init(&pages->lock, NULL);
    pages->parent = parent;
    pages->fingerprinter = fingerprinter_new(key, threads, error);
    pages->codec = codec_new((struct codec_settings){.threads = threads}, error);
    if (pages->fingerprinter == NULL || pages->codec == NULL)
        return NULL;
    return TAKE(pages);
}

void parent_pages_free(struct parent_pages *pages)
{
    if (pages == NULL)
        return;
    merger_free(pages->merger);
    image_reader_close(pages->image);
    for (uint32_t i = 0; i < pages->parent->task->threads; i++)
        batch_free(pages->batches[i]);
    codec_free(pages->codec);
    fingerprinter_free(pages->fingerprinter);
    pthread_mutex_destroy(&pages->lock);
    free(pages);
}

static bool open_chain(struct parent_pages *pages, struct error *error)
{
    const struct image_reader *parent = pages->parent;
    CLEANUP(image_reader_closep)
    struct image_reader *image = image_reader_reopen(parent, parent->settings.view, error);

    if (image == NULL || !image_reader_merge(image, error))
        return false;
    input_limit_read_ahead(image->chain->images[image->chain->image_count - 1].input, READ_AHEAD_BYTES);
    pages->merger = merger_new(image->chain, pages->codec, parent->task->threads, error);
    if (pages->merger == NULL)
        return false;
    pages->image = TAKE(image);
    return true;
}

static bool load(struct parent_pages *pages, struct batch *batch, const struct range *ranges, size_t count,
                 struct error *error)
{
    pthread_mutex_lock(&pages->lock);

    bool ok = pages->merger != NULL || open_chain(pages, error);

    if (ok)
        ok = merger_load(pages->merger, batch, ranges, count, NULL, error);
    pthread_mutex_unlock(&pages->lock);
    return ok;
}

/* Gives the fingerprints of the batch's leaves to the same leaves among `old`. */
static bool take_fingerprints(struct parent_pages *pages, uint32_t thread, struct batch *batch,
                              struct leaf *old, struct error *error)
{
    bool intact[BATCH_LEAVES_MAX];

    if (!merger_expand(pages->merger, thread, batch, intact, error))
        return false;
    for (size_t i = 0; i < batch->leaf_count; i++) {
        while (old->start < batch->leaves[i].start)
            old++;
        if (!intact[i])
            return merger_report_damage(pages->merger, batch, i, error);
        if (!fingerprint_leaf(pages->fingerprinter, thread, batch, i, error))
            return false;
        memcpy(old->fingerprints, batch->leaves[i].fingerprints, sizeof old->fingerprints);
    }
    return true;
}

static bool lacks_fingerprints(const struct leaf *leaf)
{
    for (size_t page = 0; page < LEAF_PAGES; page++) {
        if (leaf->fingerprints[page] == FINGERPRINT_UNKNOWN)
            return true;
    }
    return false;
}

bool parent_pages_fingerprint(struct parent_pages *pages, uint32_t thread, struct leaf *old, size_t count,
                              struct error *error)
{
    struct range wanted[BATCH_LEAVES_MAX];
    size_t wanted_count = 0;

    for (size_t i = 0; i < count; i++) {
        if (lacks_fingerprints(&old[i]))
            wanted[wanted_count++] = (struct range){old[i].start, old[i].start + LEAF_BYTES};
    }
    if (wanted_count == 0)
        return true;
    if (pages->batches[thread] == NULL)
        pages->batches[thread] = batch_new(error);

    struct batch *batch = pages->batches[thread];

    if (batch == NULL)
        return false;
    batch->slot = thread;
    for (size_t done = 0; done < wanted_count;) {
        if (!load(pages, batch, wanted + done, wanted_count - done, error) ||
            !take_fingerprints(pages, thread, batch, old, error))
            return false;
        while (done < wanted_count && wanted[done].start < batch->range.end)
            done++;
    }
    return true;
}
