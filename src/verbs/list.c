/* nsclone list DIR */
#include "api/run.h"
#include "backup/lineage.h"
#include "backup/scrub.h"

static void report_entry(struct nsclone_report *report, const struct folder *folder, size_t i)
{
    const struct folder_entry *entry = &folder->entries[i];

    report_text(report, key_of("images", i, "path").s, entry->path);
    report_text(report, key_of("images", i, "created").s, text_time(entry->seconds).s);
    report_text(report, key_of("images", i, "kind").s, entry->is_full ? "full" : "incremental");
    report_number(report, key_of("images", i, "image_bytes").s, entry->file.bytes);
    report_boolean(report, key_of("images", i, "encrypted").s, entry->is_encrypted);
    report_text(report, key_of("images", i, "state").s, health_state_name(health_state(folder, i)));
    if (entry->access != ENTRY_READ && entry->access != ENTRY_NOTED)
        return;
    report_number(report, key_of("images", i, "size_bytes").s, entry->contents.size_bytes);
    report_text(report, key_of("images", i, "digest").s,
                text_hex(entry->contents.identity.digest, DIGEST_BYTES).s);

    const size_t parent = parent_of(folder, i);

    if (!entry->is_full && (parent < folder->count || entry->parent[0] != '\0'))
        report_text(report, key_of("images", i, "parent").s,
                    parent < folder->count ? folder->entries[parent].name : entry->parent);
}

static bool list(struct job *job, struct operands operands, struct error *error)
{
    CLEANUP(folder_close) struct folder folder = {0};

    if (!job_load_keys(job, error))
        return false;
    folder_init(&folder, &job->task, operands.first, folder_settings_of(job, operands.first));
    if (!scrub_read_unlocked_folder(&folder, true, error))
        return false;
    for (size_t i = 0; i < folder.count; i++)
        report_entry(job->report, &folder, i);
    return true;
}

enum nsclone_status nsclone_list(const char *folder, const struct nsclone_options *options,
                                 struct nsclone_report **report)
{
    return job_run(VERB_LIST, list, (struct operands){.first = folder}, options, report);
}
