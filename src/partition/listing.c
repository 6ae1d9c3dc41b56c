#include "partition/listing.h"

bool list_partitions_of(struct disk_sample *sample, struct partition_table *table, struct error *error)
{
    struct task *task = sample->task;

    if (!partition_table_read(table, sample, error) || !partition_table_identify(table, sample, error)) {
        partition_table_close(table);
        if (error->status == NSCLONE_CANCELLED)
            return false;
        task_note(task, NSCLONE_NOTE_WARNING, "cannot list the partitions: %s", error->message);
    } else if (table->is_partial) {
        task_note(task, NSCLONE_NOTE_WARNING,
                  "from a pipe, only the partitions that the disk's start names are listed");
    } else if (table->kind == TABLE_LOST_GPT) {
        task_note(task, NSCLONE_NOTE_WARNING, "the GPT of %s " LOST_GPT_TEXT, sample->name);
    } else if (table->gpt.is_backup) {
        task_note(task, NSCLONE_NOTE_WARNING, "the primary GPT of %s is damaged, so the backup is listed",
                  sample->name);
    }
    return true;
}
