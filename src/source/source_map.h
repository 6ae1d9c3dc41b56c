/* The map by which a source is read: the device's own, and with --map fs, less its file systems' free space.
 */
#pragma once

#include "map/fs.h"

/* What --map fs found in each partition. Starts zeroed; free `regions`. */
struct partition_result {
    struct fs_region *regions;
    size_t count;
};

struct map_choice {
    enum nsclone_map wanted;
    /* The first survey of the file systems is announced in notes, and kept here. With NULL, none is. */
    struct partition_result *partitions;
    bool is_for_changes;      /* a pass will read only what has changed */
    struct extent_list *kept; /* what is read even if a file system has it free, or NULL */
};

/* Starts zeroed. */
struct source_map {
    struct map *map;
    struct fs_survey *survey; /* only with --map fs */
    uint64_t expected_bytes;  /* how much a pass with this map is likely to read */
};

/* Maps the first `size_bytes` of a settled device. Close the map even if this fails. */
bool source_map_open(struct source_map *map, struct task *task, struct device *device,
                     struct map_choice choice, uint64_t size_bytes, struct error *error) MUST_CHECK;
void source_map_close(struct source_map *map);

/* Corrects the verdicts on the regions that start in `voided`, and says so. It rewinds the list. */
bool revoke_skipping(struct task *task, const struct device *device, struct partition_result *partitions,
                     struct extent_list *voided, struct error *error) MUST_CHECK;

/* Why a device is read with this kind of map. */
const char *source_map_reason(const struct device *device, enum nsclone_map kind);

/* About how much of `read_bytes` --map fs would save, or 0 if that is too little to mention. */
uint64_t estimate_fs_saving(struct task *task, struct device *device, uint64_t read_bytes);
