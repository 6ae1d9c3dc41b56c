#include "image/chain_cache.h"

#include "image/merger.h"

#include <string.h>

enum {
    CACHED_BATCHES = 8
};

struct place {
    struct batch *batch; /* NULL until it is first needed */
    struct range range;  /* empty while it holds nothing */
    bool is_ready;       /* the data is expanded and checked */
    bool intact[BATCH_LEAVES_MAX];
    uint32_t users;
    uint64_t used_at; /* by the cache's `clock`, which counts the uses */
};

struct chain_cache {
    struct chain *chain;
    struct codec *codec; /* the codec's threads and the merger's slots are the places */
    struct merger *merger;

    pthread_mutex_t lock; /* over the chain and the places, but not over expanding */
    pthread_cond_t changed;
    struct place places[CACHED_BATCHES];
    uint64_t clock;
};

DEFINE_CLEANUP(chain_cache_free, struct chain_cache)

struct chain_cache *chain_cache_new(struct chain *chain, struct error *error)
{
    CLEANUP(chain_cache_freep) struct chain_cache *cache = allocate(1, sizeof *cache, error);

    if (cache == NULL)
        return NULL;
    pthread_mutex_init(&cache->lock, NULL);
    pthread_cond_init(&cache->changed, NULL);
    cache->chain = chain;
    cache->codec = codec_new((struct codec_settings){.threads = CACHED_BATCHES}, error);
    if (cache->codec == NULL)
        return NULL;
    cache->merger = merger_new(chain, cache->codec, CACHED_BATCHES, error);
    if (cache->merger == NULL)
        return NULL;
    return TAKE(cache);
}

void chain_cache_free(struct chain_cache *cache)
{
    if (cache == NULL)
        return;
    merger_free(cache->merger);
    codec_free(cache->codec);
    for (size_t i = 0; i < CACHED_BATCHES; i++)
        batch_free(cache->places[i].batch);
    pthread_cond_destroy(&cache->changed);
    pthread_mutex_destroy(&cache->lock);
    free(cache);
}

bool chain_cache_extent_at(struct chain_cache *cache, uint64_t offset, struct extent *extent,
                           struct error *error)
{
    pthread_mutex_lock(&cache->lock);

    const bool ok = chain_extent_at(cache->chain, offset, extent, error);

    pthread_mutex_unlock(&cache->lock);
    return ok;
}

/* The functions from here to `acquire` run with the lock held. */
static bool holds(const struct place *place, uint64_t offset)
{
    return place->range.start <= offset && offset < place->range.end;
}

/* The place that holds the offset, or else the place that has been idle longest. NULL if all are in use. */
static struct place *choose_place(struct chain_cache *cache, uint64_t offset)
{
    struct place *oldest = NULL;

    for (struct place *place = cache->places; place < cache->places + CACHED_BATCHES; place++) {
        if (holds(place, offset))
            return place;
        if (place->users == 0 && (oldest == NULL || place->used_at < oldest->used_at))
            oldest = place;
    }
    return oldest;
}

/* The range of the oldest layer's record at a leaf, or an empty range if there is none to be had. */
static struct range oldest_record(struct chain *chain, uint64_t leaf)
{
    struct image_layer *layer = chain->layers[chain->layer_count - 1];
    struct error ignored;

    if (leaf >= layer->header->disk.size_bytes || !layer_reach(layer, leaf, &ignored))
        return (struct range){0};
    return (struct range){layer->table.range.start, align_up(layer->table.range.end, LEAF_BYTES)};
}

/* The oldest layer has the largest frames, so its record is the best range to expand at once. The smaller
 * ranges are for where the newer layers add too much to it, or are damaged within it. */
static bool load(struct chain_cache *cache, struct place *place, uint64_t offset, struct error *error)
{
    const uint64_t leaf = align_down(offset, LEAF_BYTES);
    const uint64_t window = align_down(offset, BATCH_DATA_BYTES);
    const struct range ranges[] = {
        oldest_record(cache->chain, leaf), {window, window + BATCH_DATA_BYTES}, {leaf, leaf + LEAF_BYTES}};

    place->range = (struct range){0};
    place->is_ready = false;
    if (place->batch == NULL)
        place->batch = batch_new(error);
    if (place->batch == NULL)
        return false;
    place->batch->slot = (uint32_t)(place - cache->places);
    for (size_t i = 0; i < COUNT_OF(ranges); i++) {
        if (merger_load(cache->merger, place->batch, &ranges[i], 1, NULL, error) &&
            offset < place->batch->range.end) {
            place->range = place->batch->range;
            return true;
        }
    }
    return false;
}

/* Makes this thread a user of the place with the offset. Unless that is ready, this thread has to expand it.
 */
static struct place *acquire(struct chain_cache *cache, uint64_t offset, struct error *error)
{
    struct place *place = choose_place(cache, offset);

    while (place == NULL || (holds(place, offset) && !place->is_ready)) {
        pthread_cond_wait(&cache->changed, &cache->lock);
        place = choose_place(cache, offset);
    }
    if (!holds(place, offset) && !load(cache, place, offset, error))
        return NULL;
    place->users++;
    place->used_at = ++cache->clock;
    return place;
}

static void release(struct chain_cache *cache, struct place *place, bool is_expanded)
{
    pthread_mutex_lock(&cache->lock);
    place->users--;
    place->is_ready = is_expanded;
    if (!is_expanded)
        place->range = (struct range){0};
    pthread_cond_broadcast(&cache->changed);
    pthread_mutex_unlock(&cache->lock);
}

static bool copy_out(const struct chain_cache *cache, const struct place *place, uint8_t *into,
                     struct range range, struct error *error)
{
    const struct batch *batch = place->batch;

    for (size_t i = 0; i < batch->leaf_count && batch->leaves[i].start < range.end; i++) {
        if (!place->intact[i] && batch->leaves[i].start + LEAF_BYTES > range.start)
            return merger_report_damage(cache->merger, batch, i, error);
    }
    memcpy(into, batch_at(batch, range.start).data, range.end - range.start);
    return true;
}

/* Reads as much of the range as one batch holds, and moves the range's start past that. */
static bool read_some(struct chain_cache *cache, uint8_t *into, struct range *range, struct error *error)
{
    pthread_mutex_lock(&cache->lock);

    struct place *place = acquire(cache, range->start, error);
    bool is_expanded = place != NULL && place->is_ready;

    pthread_mutex_unlock(&cache->lock);
    if (place == NULL)
        return false;
    if (!is_expanded)
        is_expanded = merger_expand(cache->merger, place->batch->slot, place->batch, place->intact, error);

    const struct range part = {range->start, min_u64(range->end, place->batch->range.end)};
    const bool ok = is_expanded && copy_out(cache, place, into, part, error);

    release(cache, place, is_expanded);
    range->start = part.end;
    return ok;
}

bool chain_cache_read(struct chain_cache *cache, uint8_t *into, struct range range, struct error *error)
{
    for (struct range rest = range; rest.start < rest.end;) {
        if (!read_some(cache, into + (rest.start - range.start), &rest, error))
            return false;
    }
    return true;
}
