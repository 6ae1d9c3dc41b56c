/* Random access to the disk of a chain, through a cache of merged and checked batches. Any number of threads
 * may use it at once. */
#pragma once

#include "image/chain.h"

struct chain_cache;

/* The chain must outlive the cache, and nobody else may use it meanwhile. */
struct chain_cache *chain_cache_new(struct chain *chain, struct error *error) MUST_CHECK;
void chain_cache_free(struct chain_cache *cache);

/* As chain_extent_at. */
bool chain_cache_extent_at(struct chain_cache *cache, uint64_t offset, struct extent *extent,
                           struct error *error) MUST_CHECK;

/* Reads a range that lies within a data extent. Damage fails only the reads of the leaves that it spoils. */
bool chain_cache_read(struct chain_cache *cache, uint8_t *into, struct range range,
                      struct error *error) MUST_CHECK;
