#include "map/listed.h"

#include "base/container_of.h"
#include "device/provider.h"

struct lazily_listed_map {
    struct map map;
    struct task *task;
    const struct device *device;
    listing_function *fill; /* NULL once it has run */
    struct extent_list list;
};

bool provider_listing_add(const struct provider_listing *listing, struct range range)
{
    const uint64_t origin = listing->device->provider.start_bytes;
    const uint64_t start = max_u64(range.start, origin);
    const uint64_t end = min_u64(range.end, origin + listing->device->disk.size_bytes);

    if (start >= end)
        return true;
    return extent_list_add(listing->list, (struct listed_extent){start - origin, end - origin, EXTENT_DATA},
                           listing->error);
}

static bool check_unmoved(const struct provider_listing *listing)
{
    return !provider_has_moved(listing->device) ||
           doubt(listing->error, "it has been moved to another place");
}

static bool fill(struct lazily_listed_map *listed, struct error *error)
{
    struct error cause;
    const struct provider_listing listing = {listed->task, listed->device, &listed->list, &cause};

    if (check_unmoved(&listing) && listed->fill(&listing) && check_unmoved(&listing)) {
        listed->fill = NULL;
        return true;
    }
    return fail(error, cause.status, "%s: %s", listed->device->name, cause.message);
}

static bool listed_next(struct map *map, struct range *range, struct error *error)
{
    struct lazily_listed_map *listed = container_of(map, struct lazily_listed_map, map);
    struct listed_extent extent;

    if (listed->fill != NULL && !fill(listed, error))
        return false;
    if (!extent_list_next(&listed->list, &extent, error))
        return false;
    *range = (struct range){extent.start, extent.end};
    return true;
}

static void listed_close(struct map *map)
{
    struct lazily_listed_map *listed = container_of(map, struct lazily_listed_map, map);

    extent_list_close(&listed->list);
    free(listed);
}

struct map *listed_map_open(struct task *task, const struct device *device, enum nsclone_map kind,
                            listing_function *list, struct error *error)
{
    struct lazily_listed_map *listed = allocate(1, sizeof *listed, error);

    if (listed == NULL)
        return NULL;
    listed->map = (struct map){listed_next, listed_close, kind, NULL};
    listed->task = task;
    listed->device = device;
    listed->fill = list;
    return &listed->map;
}
