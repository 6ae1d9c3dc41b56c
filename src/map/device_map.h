/* The ways in which a device can tell what it has allocated. Each is a row of the table in open.c.
 *
 * A map serves sources and targets. On a target, it decides what needs no zeroing (engine/zeroer.c), where
 * old signatures are looked for, and how much room there is. So a device that gets a map must also set
 * `disk.hole_reads`. What a source's map leaves out restores as zeros. source/passes.c warns if it reads
 * otherwise, but only for NVMe. */
#pragma once

#include "map/map.h"

struct device_map {
    /* Images store this number, and released readers refuse one that they do not know. */
    enum nsclone_map kind;
    const char *reason; /* why a device gets this map, for the user */
    /* If not NULL, a device that has this map can use no other, not even the full one; this says why. */
    const char *why_no_other;
    bool is_listed_at_once; /* its first range costs as much as all of them; see map/listed.h */
    /* NULL if the device has this map. It must not send the device a command. */
    const char *(*why_unavailable)(const struct device *device);
    /* The map's ranges ascend, and count from the start of the device, which may be a partition
     * (`origin_bytes`). They may reach outside `within` and need not be whole blocks, because map_open trims
     * them. */
    struct map *(*open)(struct task *task, struct device *device, struct range within, struct error *error);
};

extern const struct device_map hole_map, thin_map, zone_map, scsi_map, lba_status_map;

/* As the `open` of lba_status_map, for any action type. */
struct map *lba_status_map_open(struct task *task, struct device *device, enum lba_query query,
                                struct range within, struct error *error) MUST_CHECK;
