/* Finds signatures (of file systems, volumes and partition tables) and partitions, with libblkid. Each
 * function turns O_DIRECT off on the descriptor while it runs. */
#pragma once

#include "device/device.h"
#include "device/sample.h"

#define SIGNATURE_UNKNOWN "something that could not be checked"
#define SIGNATURE_AMBIGUOUS "conflicting signatures"

/* What starts at an offset: "a signature of type ext4", SIGNATURE_UNKNOWN, or an empty text for nothing. */
struct text signature_at(int fd, uint64_t offset, uint32_t sector_size);

/* The UUID of the file system or partition table, or an empty text. */
struct text signature_uuid(int fd, uint32_t sector_size);

/* "gpt", "dos" and so on; empty unless there is a partition table with at least one partition. */
struct text signature_table_type(int fd, uint32_t sector_size);

/* Where the last partition ends, in bytes; 0 if there are no partitions. */
uint64_t signature_partitions_end(int fd, uint32_t sector_size);

struct superblock {
    struct text type; /* empty for none, and SIGNATURE_AMBIGUOUS unless libblkid settles on one */
    struct text label;
};

/* The file system or volume in a range. */
struct superblock signature_superblock(int fd, uint32_t sector_size, struct range range);

enum {
    MAGICS_MAX = 1024 /* of one disk; ZFS alone has up to 512 */
};

/* The magic bytes by which a signature is recognised. */
struct magic_location {
    char type[32];
    struct range range;
};

/* Erases one signature after another from a scratch copy of a disk, and lists where they were. Returns their
 * number, or -1 if that failed or the list is full. */
int signature_find_all(int scratch_fd, uint32_t sector_size, struct magic_location *places, size_t capacity);

/* If the device is a file with a partition table, gives it the block size that the table was written for. */
void signature_adopt_sector_size(struct device *device);

/* Returns the number of signatures in a range, or -1. `type` receives the type of the first. */
int signature_count(int fd, uint32_t sector_size, struct range range, char *type, size_t capacity);

struct partition {
    uint32_t number;
    struct range range;
};

/* Lists the partitions of a GPT or an MBR, except extended partitions. A disk without a partition table has
 * none. False for any other type of table, or if there are too many. */
bool signature_partitions(const struct device *device, struct partition *partitions, size_t capacity,
                          size_t *count) MUST_CHECK;
