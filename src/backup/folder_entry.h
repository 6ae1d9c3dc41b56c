/* What is known about one image of a folder. */
#pragma once

#include "backup/source_tag.h"
#include "image/file_checksums.h"
#include "image/format.h"
#include "store/listing.h"

/* What came of reading an image's header and trailer. */
enum entry_access {
    ENTRY_READ,
    ENTRY_NOTED,  /* a remote backup that was not opened, since the health file describes it */
    ENTRY_LOCKED, /* closed to this user, or an age file that no key has opened, if any was tried */
    ENTRY_UNREADABLE,
};

enum verdict_on_data {
    DATA_UNCHECKED,
    DATA_INTACT, /* all of the file has been read, at some time */
    DATA_DAMAGED,
};

/* What an image's header and trailer say. The health file repeats that for a backup. */
struct entry_contents {
    bool is_known;
    struct image_identity identity; /* the health file lacks the id, and an encrypted image's digest */
    uint64_t size_bytes;
    uint64_t parent_sequence;   /* 0 unless the parent is a backup */
    uint64_t parent_created_ns; /* tells the parent from another backup of its number; 0 if unknown */
    uint32_t passes;
    uint64_t stored_bytes; /* of data, before compression */
};

struct folder_entry {
    char *path;
    const char *name;
    uint64_t sequence; /* 0 for an image that is no backup */
    uint64_t seconds;  /* since 1970 */
    struct source_tag tag;
    bool is_full;
    bool is_encrypted;
    struct stored_file file;

    enum entry_access access;
    struct entry_contents contents;
    struct image_identity parent_identity; /* these two are known only if it was read */
    char parent[256];

    /* What only the health file keeps, or keeps for those who lack the key. */
    bool has_losses;
    bool is_inconsistent;
    enum verdict_on_data verdict;
    uint64_t damage_position; /* in the image, or BYTES_UNKNOWN */
    uint64_t read_at;         /* the folder's highest serial number when all of the image was last read */
    uint64_t data_bytes;      /* of the merged disk; 0 if nobody has counted them */
    struct file_checksums checksums; /* of an encrypted or remote file, as it was written or first seen */
    bool has_news;                   /* the entry differs from the health file */

    /* What this job has found. */
    bool is_fresh; /* all of it was read, and is intact */
    bool is_left_unmerged;
    bool lacks_room_as_base;
};
