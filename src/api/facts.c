#include "api/facts.h"

#include "target/target.h"

static void report_format(struct nsclone_report *report, const struct disk *disk)
{
    if (disk->metadata_size != 0) {
        report_number(report, "metadata_size", disk->metadata_size);
        report_boolean(report, "metadata_extended", disk->metadata_extended);
    }
    if (protection_field(disk).end != 0) {
        report_number(report, "protection_type", disk->protection & (uint32_t)PROTECTION_TYPE);
        report_boolean(report, "protection_first", (disk->protection & PROTECTION_FIRST) != 0);
        report_number(report, "guard_bits", guard_bits(disk->protection_format));
    }
    if (disk->zone_bytes != 0) {
        report_number(report, "zone_bytes", disk->zone_bytes);
        report_number(report, "zone_capacity_bytes", disk->zone_capacity_bytes);
        report_number(report, "active_zones", disk->active_zones);
    }
}

void report_disk(struct nsclone_report *report, const struct disk *disk)
{
    report_text(report, "type", disk_kind_name(disk->kind));
    if (disk->model[0] != '\0')
        report_text(report, "model", disk->model);
    if (disk->serial[0] != '\0')
        report_text(report, "serial", disk->serial);
    if (disk->identity[0] != '\0')
        report_text(report, "identity", disk->identity);
    report_number(report, "size_bytes", disk->size_bytes);
    if (disk->block_size != 0)
        report_number(report, "block_size", disk->block_size);
    report_format(report, disk);
    if (disk->allocated_bytes != BYTES_UNKNOWN)
        report_number(report, "allocated_bytes", disk->allocated_bytes);
    if (disk->kind != DISK_NVME || disk->block_size == 0)
        return;
    report_number(report, "capacity_bytes", disk->capacity_bytes);
    report_boolean(report, "thin", disk->thin);
    report_text(report, "unallocated_reads", hole_reads_name(disk->hole_reads));
}

void report_hints(struct nsclone_report *report, const struct disk *disk)
{
    static const char *const keys[HINTS] = {
        [HINT_ALLOCATION_UNIT] = "allocation_unit_bytes",
        [HINT_WRITE_GRANULARITY] = "write_granularity_bytes",
        [HINT_WRITE_ALIGNMENT] = "write_alignment_bytes",
        [HINT_WRITE_SIZE] = "optimal_write_bytes",
        [HINT_READ_GRANULARITY] = "read_granularity_bytes",
        [HINT_READ_ALIGNMENT] = "read_alignment_bytes",
        [HINT_READ_SIZE] = "optimal_read_bytes",
        [HINT_DISCARD_GRANULARITY] = "discard_granularity_bytes",
        [HINT_DISCARD_ALIGNMENT] = "discard_alignment_bytes",
        [HINT_BOUNDARY] = "io_boundary_bytes",
        [HINT_ATOMIC_BOUNDARY] = "atomic_boundary_bytes",
        [HINT_ATOMIC_OFFSET] = "atomic_offset_bytes",
    };

    for (size_t hint = 0; hint < HINTS; hint++) {
        if (disk->hints[hint] != 0)
            report_number(report, keys[hint], disk->hints[hint]);
    }
}

static void report_contents(struct nsclone_report *report, const struct image_trailer *trailer)
{
    report_text(report, "map", map_name(trailer->map));
    report_number(report, "data_bytes", trailer->bytes[EXTENT_DATA]);
    report_number(report, "zero_bytes", trailer->bytes[EXTENT_ZERO]);
    report_number(report, "hole_bytes", trailer->bytes[EXTENT_HOLE]);
    report_number(report, "unreadable_bytes", trailer->bytes[EXTENT_UNREADABLE]);
    if (trailer->bytes[EXTENT_UNCHANGED] != 0)
        report_number(report, "unchanged_bytes", trailer->bytes[EXTENT_UNCHANGED]);
    report_number(report, "passes", trailer->passes);
    report_boolean(report, "inconsistent", trailer->inconsistent);
    report_text(report, "digest", text_hex(trailer->digest, DIGEST_BYTES).s);
}

void report_image(struct nsclone_report *report, const struct image_result *image)
{
    if (image->has_geometry) {
        report_number(report, "size_bytes", image->size_bytes);
        report_number(report, "block_size", image->block_size);
    }
    if (!image->has_contents)
        return;
    report_contents(report, &image->contents);
    report_number(report, "image_bytes", image->image_bytes);
    if (image->chain_length != 0)
        report_number(report, "chain_length", image->chain_length);
}

static void report_live(struct nsclone_report *report, const struct live_result *live)
{
    if (live->tracker != NULL)
        report_text(report, "tracker", live->tracker);
    if (live->has_frozen_ms)
        report_real(report, "frozen_ms", live->frozen_ms);
    if (live->has_pause_ms)
        report_real(report, "pause_ms", live->pause_ms);
    if (live->expected_pause_ms > 0)
        report_real(report, "expected_pause_ms", live->expected_pause_ms);
    if (live->needed_pause_ms != 0)
        report_number(report, "needed_pause_ms", live->needed_pause_ms);
    if (live->tracker != NULL)
        report_boolean(report, "throttled", live->was_throttled);
    if (live->was_throttled) {
        report_real(report, "throttled_ms", live->throttled_ms);
        report_real(report, "longest_stop_ms", live->longest_stop_ms);
    }
    if (live->has_resumed)
        report_real(report, "resumed_after_ms", live->resumed_after_ms);
    if (live->is_source_read_only) {
        report_boolean(report, "read_only_until_reboot", !live->read_only.is_file);
        report_boolean(report, "source_read_only", true);
        report_text(report, "undo", live->read_only.undo_command);
    }
}

void report_copy(struct nsclone_report *report, const struct copy *copy)
{
    const struct passes_result *passes = &copy->passes.result;

    if (passes->source != NULL) {
        report_text(report, "source", passes->source);
        report_number(report, "size_bytes", passes->size_bytes);
        report_number(report, "block_size", passes->block_size);
        report_text(report, "map", map_name(passes->map));
        report_text(report, "io", io_name(passes->io));
    }
    if (passes->is_complete) {
        report_number(report, "read_bytes", passes->read_bytes);
        report_number(report, "passes", passes->count);
    }
    report_live(report, &copy->live.result);
}

void report_snapshot(struct nsclone_report *report, const struct snapshot *snapshot)
{
    const struct snapshot_result *result = &snapshot->result;

    report_copy(report, &snapshot->copy);
    if (snapshot->destination.name != NULL)
        report_text(report, "image", snapshot->destination.name);
    if (result->parent[0] != '\0')
        report_text(report, "parent", result->parent);
    if (result->is_checked)
        report_boolean(report, "encrypted", result->is_encrypted);
    report_image(report, &snapshot->writer.result);
    report_comparison(report, &result->comparison);
    if (result->was_read_back)
        report_boolean(report, "verified", result->comparison.matches);
    report_advice(report, result->fs_saving_bytes);
}

void report_target(struct nsclone_report *report, const struct target *target)
{
    struct nsclone_fact facts[TARGET_FACTS_MAX];
    const size_t count = target_facts(target, facts);

    for (size_t i = 0; i < count; i++)
        report_fact(report, facts[i]);
}

void report_fit(struct nsclone_report *report, const struct fit_result *fit)
{
    if (fit->least_bytes != 0)
        report_number(report, "least_size_bytes", fit->least_bytes);
    if (!fit->is_planned)
        return;
    report_number(report, "left_out_bytes", fit->left_out_bytes);
    report_boolean(report, "gpt_moved", fit->moves_gpt);
}

void report_comparison(struct nsclone_report *report, const struct compare_result *comparison)
{
    if (comparison->has_difference)
        report_number(report, "difference_offset", comparison->difference_offset);
    if (comparison->matches)
        report_number(report, "verified_bytes", comparison->read_bytes);
}

void report_partitions(struct nsclone_report *report, const struct partition_result *partitions)
{
    for (size_t i = 0; i < partitions->count; i++) {
        const struct fs_region *region = &partitions->regions[i];

        report_number(report, key_of("partitions", i, "index").s, region->number);
        report_number(report, key_of("partitions", i, "start_bytes").s, region->start_bytes);
        report_number(report, key_of("partitions", i, "length_bytes").s, region->size_bytes);
        if (region->volume[0] != '\0')
            report_text(report, key_of("partitions", i, "volume").s, region->volume);
        report_text(report, key_of("partitions", i, "type").s, region->type);
        report_number(report, key_of("partitions", i, "skipped_bytes").s, region->free_bytes);
        report_text(report, key_of("partitions", i, "reason").s, region->reason.s);
    }
}

void report_table(struct nsclone_report *report, const char *array, const struct partition_table *table)
{
    if (partition_table_name(table) != NULL)
        report_text(report, "partition_table", partition_table_name(table));
    for (size_t i = 0; i < table->count; i++) {
        const struct table_entry *entry = &table->entries[i];
        const struct {
            const char *key;
            const char *text;
        } texts[] = {
            {"type", entry->type},
            {"type_id", entry->type_id},
            {"label", entry->name[0] != '\0' ? entry->name : entry->contents.label},
            {"file_system", entry->contents.type},
            {"file_system_label", entry->contents.label},
        };

        report_number(report, key_of(array, i, "index").s, entry->number);
        report_number(report, key_of(array, i, "start_bytes").s, entry->range.start);
        report_number(report, key_of(array, i, "length_bytes").s, entry->range.end - entry->range.start);
        for (size_t text = 0; text < COUNT_OF(texts); text++) {
            if (texts[text].text[0] != '\0')
                report_text(report, key_of(array, i, texts[text].key).s, texts[text].text);
        }
    }
}

static void report_judged(struct nsclone_report *report, const char *array,
                          const struct judged_images *images)
{
    for (size_t i = 0; i < images->count; i++) {
        report_text(report, key_of(array, i, "path").s, images->list[i].path);
        report_text(report, key_of(array, i, "reason").s, images->list[i].reason);
    }
}

void report_pruning(struct nsclone_report *report, const struct prune_result *pruning)
{
    if (!pruning->has_begun)
        return;
    report_judged(report, "kept", &pruning->kept);
    report_judged(report, "pruned", &pruning->pruned);
    report_number(report, "pruned_count", pruning->pruned.count);
    report_number(report, "freed_bytes",
                  pruning->freed_bytes - min_u64(pruning->merged_bytes, pruning->freed_bytes));
    report_boolean(report, "pruning_held", pruning->is_held);
    if (!pruning->may_merge)
        return;
    report_number(report, "merged_count", pruning->merged_count);
    report_number(report, "merged_bytes", pruning->merged_bytes);
    report_number(report, "waiting_count", pruning->waiting_count);
}

void report_advice(struct nsclone_report *report, uint64_t saving_bytes)
{
    if (saving_bytes != 0)
        report_text(report, "advice",
                    text_printf("--map fs would skip about %s of free space", text_size(saving_bytes).s).s);
}
