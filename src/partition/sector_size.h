/* An MBR does not state its sector size. A drive that was partitioned in a USB enclosure with sectors of 4096
 * bytes may now show 512. Its partitions then seem to lie at an eighth of their offsets. */
#pragma once

#include "partition/table.h"

/* True if the table is an MBR whose partitions have contents only when it is read for 4096-byte sectors. Call
 * partition_table_identify first. */
bool mbr_counts_in_pages(const struct partition_table *table, struct disk_sample *sample,
                         bool *counts_in_pages, struct error *error) MUST_CHECK;
