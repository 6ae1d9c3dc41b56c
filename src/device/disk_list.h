/* The whole disks of this system, as sysfs shows them to any user. */
#pragma once

#include "base/error.h"
#include "base/text.h"

#include <sys/types.h>

struct listed_disk {
    struct text node; /* "/dev/sda", which a container may lack */
    dev_t number;
    uint64_t size_bytes;
    char model[64]; /* empty if it is unknown, as is the serial */
    char serial[64];
};

/* Starts zeroed; free `disks`. */
struct disk_list {
    struct listed_disk *disks;
    size_t count;
};

/* In the order of their names. Leaves out devices of size 0, and the hidden paths of a namespace. */
bool disk_list_read(struct disk_list *list, struct error *error) MUST_CHECK;

/* What uses the disk, its partitions or the devices on them: "/boot, swap, /dev/md0". Empty for nothing. */
bool disk_list_uses(const struct listed_disk *disk, struct text *uses, struct error *error) MUST_CHECK;
