/* The disks of tests/fuzz/disks, in memory, for programs that damage what their maps are read from. */
#pragma once

#include "map/fs.h"

enum {
    DISK_COUNT = 11,
    CHANGES_MAX = 64,
};

struct damaged_disk {
    const char *name;
    int fd;
    struct task task;
    struct device *device;

    /* The runs of sectors that a map of the sound disk reads, and that are not all zeros. */
    struct range *metadata;
    size_t metadata_count;

    struct {
        uint64_t offset;
        uint8_t before;
    } changes[CHANGES_MAX];
    size_t change_count;
};

/* The disk stays open for the rest of the program. */
struct damaged_disk *disk_open(size_t index);

/* A byte of the metadata. Each run is as likely as any other, however long it is. */
uint64_t disk_place(const struct damaged_disk *disk, uint64_t run, uint64_t position);
uint8_t disk_byte(const struct damaged_disk *disk, uint64_t offset);
void disk_change(struct damaged_disk *disk, uint64_t offset, uint8_t value);
void disk_mend(struct damaged_disk *disk);

/* Lists what a copy would skip, and gives its size. Aborts on a failure that is no doubt, or on ranges that
 * are out of order. */
uint64_t disk_skipped(struct damaged_disk *disk, struct extent_list *skipped);
