/* Reads NTFS's master file table (MFT), which has one or more records for each file. */
#pragma once

#include "map/fs/query.h"
#include "map/fs/tally.h"

/* The unnamed data of a file. */
struct ntfs_file {
    bool exists;
    uint64_t valid_bytes; /* what lies past these reads as zeros */
    struct ntfs_run {
        struct range clusters; /* of the file */
        uint64_t place;        /* the first cluster in the volume; BYTES_UNKNOWN for a hole */
    } * runs;
    size_t run_count;
    bool is_sorted;
};

/* The caller fills in the first five fields, and zeroes the rest. */
struct ntfs {
    struct fs_query *query;
    uint64_t cluster_bytes;
    uint64_t cluster_count;
    uint64_t record_bytes;
    uint64_t mft_cluster;

    struct tally owned;
    bool has_volume_information;
    uint8_t major_version;
    uint16_t volume_flags;
    struct ntfs_file mft;
    struct ntfs_file log;
    struct ntfs_file bitmap;
    struct ntfs_file hibernation;
    uint64_t hibernation_record; /* 0 unless the root directory has a hiberfil.sys */
};

enum {
    NTFS_RECORD_BYTES_MAX = 4096
};

/* Reads every record; for an estimate, only the system's own. */
bool ntfs_scan_mft(struct ntfs *ntfs) MUST_CHECK;

bool ntfs_read_file(const struct ntfs *ntfs, struct ntfs_file *file, uint64_t offset, uint8_t *data,
                    size_t bytes) MUST_CHECK;

void ntfs_close(struct ntfs *ntfs);
