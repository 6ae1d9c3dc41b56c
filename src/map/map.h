/* Iterators over the parts of a device that may hold data. Whatever a map leaves out is provably unallocated.
 * A map is for one thread at a time. open.c has the functions that take a device. */
#pragma once

#include "base/extent_list.h"
#include "device/device.h"

/* Each kind of map embeds this in its own state. Callers use the functions below. */
struct map {
    bool (*next)(struct map *map, struct range *range, struct error *error);
    void (*close)(struct map *map);
    enum nsclone_map kind; /* becomes NSCLONE_MAP_FULL if the map was given up on the way */
    void (*skip)(struct map *map, uint64_t offset); /* may be NULL */
};

/* The best map that the device has, and why. */
enum nsclone_map map_best(const struct device *device, const char **reason);

/* A map of `within`, which must start on a block. Its ranges are whole blocks, except at the end of `within`.
 * With NSCLONE_MAP_AUTO, a map that fails turns into a full map, with a warning. A map that was asked for by
 * name, and a map of zones, just fail. Call device_settle first. The device must outlive the map. */
struct map *map_open(struct task *task, struct device *device, enum nsclone_map wanted, struct range within,
                     struct error *error) MUST_CHECK;
/* The same, for a caller that skips most of the device. A map that has to be listed at once calls everything
 * allocated, until the caller has taken so much that listing pays. */
struct map *map_open_sparingly(struct task *task, struct device *device, enum nsclone_map wanted,
                               struct range within, struct error *error) MUST_CHECK;
/* Lists the blocks that the drive expects to fail when they are read. It needs `drive.reports_suspects`. */
bool map_list_bad_blocks(struct task *task, struct device *device, enum lba_query query,
                         struct extent_list *list, struct error *error) MUST_CHECK;

/* The extents of a list, which must outlive the map. */
struct map *map_from_list(struct extent_list *list, struct error *error) MUST_CHECK;

/* What `whole` has and `taken` lacks. Takes over both maps, on failure too. Either may be NULL because
 * opening it failed; then so is the result. */
struct map *map_subtract(struct map *whole, struct map *taken, struct error *error) MUST_CHECK;

/* What either map has. Its ranges may touch. Both maps stay the caller's, and must outlive the result. */
struct map *map_unite(struct map *first, struct map *second, struct error *error) MUST_CHECK;

/* Gives ascending ranges that do not overlap, and after the last of them empty ranges. */
bool map_next(struct map *map, struct range *range, struct error *error) MUST_CHECK;

/* Allows the map to leave out what lies below an offset, which is on a block. Accepts NULL. */
void map_skip(struct map *map, uint64_t offset);

/* Accepts NULL. */
void map_close(struct map *map);
DEFINE_CLEANUP(map_close, struct map)

/* The `close` of a map that owns nothing but its state, in which `struct map` comes first. */
void map_free(struct map *map);
