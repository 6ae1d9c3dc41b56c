/* Makes a GPT anew for a disk of another size, with libfdisk. The entries stay the same, byte for byte. */
#pragma once

#include "partition/overlay.h"

/* What the backup takes at the end of a disk. */
uint64_t gpt_backup_bytes(const struct partition_table *table);

/* The partitions and the backup must fit `size_bytes`, which is whole sectors. A damaged primary is made from
 * the backup. The message of a refusal is a clause. */
bool gpt_move_backup(const struct partition_table *table, struct disk_sample *sample, uint64_t size_bytes,
                     struct overlay *overlay, struct error *error) MUST_CHECK;
