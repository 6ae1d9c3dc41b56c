/* Reads a partition table only in order to show it. */
#pragma once

#include "partition/table.h"

/* A table that cannot be read is left empty, with a warning. This fails only if the job is cancelled. Close
 * the table in any case. */
bool list_partitions_of(struct disk_sample *sample, struct partition_table *table,
                        struct error *error) MUST_CHECK;
