#include "map/map.h"

#include "base/container_of.h"

#include <stdlib.h>

bool map_next(struct map *map, struct range *range, struct error *error)
{
    return map->next(map, range, error);
}

void map_skip(struct map *map, uint64_t offset)
{
    if (map != NULL && map->skip != NULL)
        map->skip(map, offset);
}

void map_close(struct map *map)
{
    if (map != NULL)
        map->close(map);
}

void map_free(struct map *map)
{
    free(map);
}

struct listed_map {
    struct map map;
    struct extent_list *list;
};

static bool listed_next(struct map *map, struct range *range, struct error *error)
{
    struct extent_list *list = container_of(map, struct listed_map, map)->list;
    struct listed_extent listed;

    if (!extent_list_next(list, &listed, error))
        return false;
    *range = (struct range){listed.start, listed.end};
    return true;
}

struct map *map_from_list(struct extent_list *list, struct error *error)
{
    struct listed_map *listed = allocate(1, sizeof *listed, error);

    if (listed == NULL)
        return NULL;
    *listed = (struct listed_map){{listed_next, map_free, NSCLONE_MAP_AUTO, NULL}, list};
    return &listed->map;
}

struct difference {
    struct map map;
    struct map *whole;
    struct map *taken;
    struct range rest; /* what remains of the latest range of `whole` */
    struct range cut;  /* the latest range of `taken` */
};

static bool difference_next(struct map *map, struct range *range, struct error *error)
{
    struct difference *difference = container_of(map, struct difference, map);
    struct range *rest = &difference->rest;
    struct range *cut = &difference->cut;

    for (;;) {
        if (rest->start == rest->end && !map_next(difference->whole, rest, error))
            return false;
        *range = *rest;
        if (rest->start == rest->end)
            return true;

        while (cut->end <= rest->start) {
            if (!map_next(difference->taken, cut, error))
                return false;
            if (cut->start == cut->end)
                *cut = (struct range){UINT64_MAX, UINT64_MAX};
        }
        if (rest->start < cut->start) {
            range->end = min_u64(rest->end, cut->start);
            rest->start = range->end;
            return true;
        }
        rest->start = min_u64(rest->end, cut->end);
    }
}

static void difference_close(struct map *map)
{
    struct difference *difference = container_of(map, struct difference, map);

    map_close(difference->whole);
    map_close(difference->taken);
    free(difference);
}

struct map *map_subtract(struct map *whole, struct map *taken, struct error *error)
{
    struct difference *difference = NULL;

    if (whole != NULL && taken != NULL)
        difference = allocate(1, sizeof *difference, error);
    if (difference == NULL) {
        map_close(whole);
        map_close(taken);
        return NULL;
    }
    *difference = (struct difference){
        .map = {difference_next, difference_close, whole->kind, NULL}, .whole = whole, .taken = taken};
    return &difference->map;
}

struct union_of_maps {
    struct map map;
    struct map *parts[2];
    struct range ahead[2]; /* the latest range of each part */
    uint64_t reached;
};

static bool union_next(struct map *map, struct range *range, struct error *error)
{
    struct union_of_maps *both = container_of(map, struct union_of_maps, map);
    struct range *ahead = both->ahead;

    for (size_t i = 0; i < COUNT_OF(both->parts); i++) {
        while (ahead[i].end <= both->reached) {
            if (!map_next(both->parts[i], &ahead[i], error))
                return false;
            if (ahead[i].start == ahead[i].end)
                ahead[i] = (struct range){UINT64_MAX, UINT64_MAX};
        }
    }
    *range = ahead[ahead[1].start < ahead[0].start];
    range->start = max_u64(range->start, both->reached);
    if (range->start < range->end)
        both->reached = range->end;
    return true;
}

struct map *map_unite(struct map *first, struct map *second, struct error *error)
{
    struct union_of_maps *both = allocate(1, sizeof *both, error);

    if (both == NULL)
        return NULL;
    *both = (struct union_of_maps){.map = {union_next, map_free, NSCLONE_MAP_AUTO, NULL},
                                   .parts = {first, second}};
    return &both->map;
}
