/* What lies where on a disk, as far as that decides which other sizes the disk can have. */
#pragma once

#include "partition/table.h"

/* Starts zeroed. */
struct disk_layout {
    struct partition_table table;
    struct text other_table;  /* the type of one that `table` does not describe, or empty */
    struct file_system whole; /* that starts with the disk, be it beside a table */

    /* Where the last partition or file system ends; 0 if nothing shows that. */
    uint64_t end_bytes;

    /* A signature past that end which describes the whole disk, such as the superblock of a RAID member. Of a
     * pipe, it is known only once all has arrived. */
    char end_signature[32]; /* empty for none */
    uint64_t end_signature_offset;
};

/* Close the layout even if this fails. */
bool disk_layout_read(struct disk_layout *layout, struct disk_sample *sample, struct error *error) MUST_CHECK;
void disk_layout_close(struct disk_layout *layout);
