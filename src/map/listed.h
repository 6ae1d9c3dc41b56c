/* A device's map that is listed at once, when its first range is asked for. So a doubt anywhere voids all of
 * it, before anything has been skipped. */
#pragma once

#include "map/map.h"

/* The rate of reading that asking has to beat: about that of a SATA SSD, or of a disk on a storage network.
 */
#define ASSUMED_READ_BYTES_A_SECOND 500e6
/* So much time is spent on asking before it is compared with reading. */
#define GRACE_SECONDS 2.0

struct provider_listing {
    struct task *task;
    const struct device *device; /* which has a provider */
    struct extent_list *list;
    struct error *error;
};

/* Adds what the provider has allocated, ascending, with provider_listing_add. The message of a doubt is a
 * clause. */
typedef bool listing_function(const struct provider_listing *listing);

/* The range counts from the start of the provider's node, and may lie outside the device. */
bool provider_listing_add(const struct provider_listing *listing, struct range range) MUST_CHECK;

/* For the `open` of a struct device_map. */
struct map *listed_map_open(struct task *task, const struct device *device, enum nsclone_map kind,
                            listing_function *list, struct error *error) MUST_CHECK;
