/* A disk's GPT or MBR, as libfdisk reads it. Linux uses an entry that lies outside a GPT's usable range, and
 * so does libfdisk, while libblkid drops it. */
#pragma once

#include "partition/file_system.h"

#define GPT_SIGNATURE "EFI PART"
#define LOST_GPT_TEXT "is damaged in both copies, or is that of a larger disk"
#define GPT_ENTRIES_BYTES_MAX (512 * KIB)

/* Offsets in a GPT header. */
enum {
    GPT_ALTERNATE_LBA = 32,
    GPT_ENTRIES_LBA = 72,
    GPT_ENTRY_COUNT = 80,
    GPT_ENTRY_SIZE = 84,
};

enum table_kind {
    TABLE_NONE, /* or of another kind, such as Sun's */
    TABLE_MBR,
    TABLE_GPT,
    TABLE_LOST_GPT, /* the MBR announces one, but no intact copy is at hand */
};

struct table_entry {
    struct range range;
    uint32_t number;  /* as Linux counts */
    bool is_extended; /* it only holds logical partitions */
    char type[64];    /* "Linux filesystem" */
    char type_id[40]; /* a GUID, or two hexadecimal digits */
    char name[128];   /* only in a GPT */
    struct file_system contents;
};

/* The copy of a GPT that was read. */
struct gpt_copy {
    bool is_backup; /* because the primary is damaged */
    struct range header;
    struct range entries;
    uint64_t other_header; /* where it says that the other copy's header starts */
};

/* Starts zeroed. */
struct partition_table {
    enum table_kind kind;
    struct table_entry *entries;
    size_t count;
    bool is_partial; /* the rest of it has not arrived from a pipe */
    uint8_t mbr[SECTOR_BYTES];
    struct gpt_copy gpt;
};

/* Close the table even if this fails. */
bool partition_table_read(struct partition_table *table, struct disk_sample *sample,
                          struct error *error) MUST_CHECK;
/* Finds the `contents` of each partition. */
bool partition_table_identify(struct partition_table *table, struct disk_sample *sample,
                              struct error *error) MUST_CHECK;
void partition_table_close(struct partition_table *table);

/* "gpt" or "dos", as util-linux calls them; or NULL. */
const char *partition_table_name(const struct partition_table *table);

/* NULL if it has no partition of that number. */
const struct table_entry *partition_table_find(const struct partition_table *table, uint32_t number);

/* A sample with only the MBR and the intact copy of the GPT. Gives a descriptor, or -1. */
int partition_table_copy_gpt(const struct partition_table *table, const struct disk_sample *sample,
                             struct error *error) MUST_CHECK;
