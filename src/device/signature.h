/* What libblkid recognises on a device. */
#pragma once

#include "device/device.h"

#define SIGNATURE_UNKNOWN "something that could not be checked"

/* What starts at an offset ("a signature of type ext4"), or an empty text. */
struct text signature_at(int fd, uint64_t offset, uint32_t sector_size);

/* That of its file system or partition table, or an empty text. */
struct text signature_uuid(int fd, uint32_t sector_size);

/* "gpt", "dos" and so on; empty unless it has a partition table with a partition. */
struct text signature_table_type(int fd, uint32_t sector_size);

/* Where the last of its partitions ends, in bytes; 0 if it has none. */
uint64_t signature_partitions_end(int fd, uint32_t sector_size);

/* The bytes by which a signature is known. */
struct magic_place {
    char type[32];
    struct range range;
};

/* Erases one signature after another from a scratch copy of a disk, and lists where they were. Returns how
 * many there were, or -1 if it failed or they do not fit. */
int signature_find_all(int scratch_fd, uint32_t sector_size, struct magic_place *places, size_t capacity);

/* Gives a file that has a partition table the block size for which that was written. */
void signature_adopt_sector_size(struct device *device);

/* How many signatures a range has, or -1. `type` gets that of the first. */
int signature_count(const struct device *device, struct range range, char *type, size_t capacity);

struct partition {
    uint32_t number;
    struct range range;
};

/* Those of a GPT or an MBR, without extended ones; none without a table. False for any other table, or too
 * many. */
bool signature_partitions(const struct device *device, struct partition *partitions, size_t capacity,
                          size_t *count) MUST_CHECK;
