#include "source/passes.h"

#include "delta/unchanged_filter.h"
#include "device/signature.h"
#include "stream/filters.h"

#include <assert.h>

bool passes_plan(struct passes *passes, struct error *error)
{
    struct task *task = passes->source->task;
    struct device *device = passes->source->device;
    const enum hole_reads reads = device->disk.hole_reads;

    if (!source_open_map(passes->source, &passes->map, error))
        return false;
    signature_adopt_sector_size(device);

    const enum nsclone_map map = passes->map.map->kind;

    task_note(task, NSCLONE_NOTE_DETAIL, "map %s: %s", map_name(map), source_map_reason(device, map));
    task_note(task, NSCLONE_NOTE_DETAIL, "io %s: %s", io_name(device->io), device->io_reason.s);
    if (map != NSCLONE_MAP_FULL && (reads == HOLES_READ_ONES || reads == HOLES_UNREPORTED) &&
        device->drive.reports_allocation)
        task_note(
            task, NSCLONE_NOTE_WARNING,
            "the unallocated blocks of %s %s, but will restore as zeros; --map full copies what they read as",
            device->name, reads == HOLES_READ_ONES ? "read as FFh" : "may not read as zeros");
    passes->result = (struct passes_result){.source = device->name,
                                            .size_bytes = device->disk.size_bytes,
                                            .block_size = device->disk.block_size,
                                            .map = map,
                                            .io = device->io};
    return true;
}

void passes_begin(struct passes *passes, struct sink *sink, struct baseline *baseline)
{
    const struct source *source = passes->source;
    const enum leaf_memory memory = sink->fingerprint_key != NULL ? KEEP_FINGERPRINTS : KEEP_DIGESTS;

    passes->sink = sink;
    passes->baseline = baseline;
    passes->keeps_leaves |= source->settings.is_live;
    passes->keeps_digest = baseline != NULL || passes->keeps_leaves;
    disk_digest_begin(&passes->digest, source->device->disk.size_bytes,
                      passes->keeps_leaves ? memory : KEEP_NOTHING);
}

bool passes_load_baseline(struct passes *passes, struct error *error)
{
    assert(passes->result.count == 0 && passes->sink->fingerprint_key != NULL);
    passes->has_base = true;
    passes->digest.memory = KEEP_FINGERPRINTS;
    passes->baseline->digest_to_seed = &passes->digest;
    return baseline_finish(passes->baseline, error);
}

/* A changed block is copied even if it is free again. That saves asking the file systems during the pause. */
static bool open_map(struct passes *passes, const struct map *changes, struct error *error)
{
    const struct source *source = passes->source;
    struct map_choice choice = source->settings.map;

    if (passes->map.map != NULL)
        return true;
    choice.is_for_changes = changes != NULL;
    if (changes != NULL && choice.wanted == NSCLONE_MAP_FS)
        choice.wanted = NSCLONE_MAP_AUTO;
    return source_map_open(&passes->map, source->task, source->device, choice,
                           source->device->disk.size_bytes, error);
}

/* Asks only for the failing blocks that the drive knows of. A scan would spend what may be the drive's last
 * hours on reads that save nothing. */
static struct map *open_suspects(const struct source *source, struct extent_list *list, struct error *error)
{
    if (!map_list_bad_blocks(source->task, source->device, LBA_SUSPECT_KNOWN, list, error)) {
        if (error->status == NSCLONE_CANCELLED)
            return NULL;
        task_note(source->task, NSCLONE_NOTE_WARNING, "%s; going on without it", error->message);
    }
    return map_from_list(list, error);
}

/* The digest needs every leaf of the first pass, and the later passes need every fingerprint of it. */
static bool filter_first_pass(struct passes *passes, struct stream *stream, struct leaf_iterator *baseline,
                              struct error *error)
{
    const struct fingerprint_key *key = passes->sink->fingerprint_key;

    if (passes->digest.memory == KEEP_FINGERPRINTS && !filter_fingerprint_pages(stream, key, error))
        return false;
    if (passes->keeps_digest)
        filter_digest_disk(stream, &passes->digest);
    if (baseline == NULL)
        return true;
    return filter_drop_unchanged(stream, baseline, key, error);
}

/* The tracker says which leaves to read, but only fingerprints can say which pages to send. A page can read
 * differently without having been written: when a write beside it allocates its chunk, or when --map fs has
 * left it out. */
static bool filter_later_pass(struct passes *passes, struct stream *stream,
                              struct leaf_iterator *earlier_passes, struct error *error)
{
    if (!filter_drop_unchanged(stream, earlier_passes, passes->sink->fingerprint_key, error))
        return false;
    filter_digest_disk(stream, &passes->digest);
    return true;
}

static bool stream_to_sink(struct passes *passes, struct device_reader_settings settings,
                           struct leaf_iterator *baseline, struct error *error)
{
    struct task *task = passes->source->task;
    CLEANUP(stream_closep) struct stream *stream = device_reader_open(task, settings, error);

    if (stream == NULL)
        return false;
    const bool is_first_layer = settings.pass == 0 && !passes->has_base;

    if (is_first_layer && !filter_first_pass(passes, stream, baseline, error))
        return false;
    if (!is_first_layer && !filter_later_pass(passes, stream, baseline, error))
        return false;
    if (!passes->sink->write(passes->sink, stream, error)) {
        /* This thaws a frozen source. The stream's threads may be blocked on it, and could not end otherwise.
         */
        task_stop(task);
        return false;
    }
    passes->result.read_bytes += device_reader_read_bytes(stream);
    passes->result.data_bytes += stream->data_bytes;
    return true;
}

static bool copy_by_map(struct passes *passes, struct map *changes, struct leaf_iterator *baseline,
                        struct error *error)
{
    const struct source *source = passes->source;
    struct device_reader_settings settings = source_reader_settings(source, &passes->map);
    CLEANUP(extent_list_freep) struct extent_list *suspect_list = NULL;
    CLEANUP(map_closep) struct map *suspects = NULL;

    if (source->settings.rescue && source->device->drive.reports_suspects) {
        suspect_list = allocate(1, sizeof *suspect_list, error);
        if (suspect_list == NULL)
            return false;
        suspects = open_suspects(source, suspect_list, error);
        if (suspects == NULL)
            return false;
    }
    settings.with_digests = true;
    settings.changes = changes;
    settings.suspects = suspects;
    settings.pass = passes->result.count++;
    task_stage(source->task, settings.pass == 0 ? "reading" : "catching up",
               changes == NULL
                   ? min_u64(passes->map.expected_bytes, settings.size_bytes - settings.left_out_bytes)
                   : 0);
    return stream_to_sink(passes, settings, baseline, error);
}

static bool run_pass(struct passes *passes, struct map *changes, struct error *error)
{
    struct passes_result *result = &passes->result;
    const bool is_first = result->count == 0;
    const uint64_t read_before = result->read_bytes;
    CLEANUP(freep) struct leaf_iterator *earlier_passes = NULL;
    struct leaf_iterator *baseline = NULL;

    assert(passes->sink != NULL && (!is_first || changes == NULL));
    if (result->count == PASSES_MAX)
        return fail(error, NSCLONE_FAILED, "%s did not hold still in %d passes", result->source, PASSES_MAX);
    if (passes->baseline != NULL)
        baseline = &passes->baseline->leaves;
    if (is_first)
        changes = passes->first_changes;
    if (!is_first || passes->has_base) {
        earlier_passes = disk_digest_leaves(&passes->digest, error);
        if (earlier_passes == NULL)
            return false;
        if (is_first && baseline != NULL)
            earlier_passes->fingerprint_finder = baseline->fingerprint_finder;
        baseline = earlier_passes;
    }
    if (!open_map(passes, changes, error) || !copy_by_map(passes, changes, baseline, error))
        return false;

    /* A map that proves untrustworthy turns into a full one on the way. */
    if (passes->map.map->kind == NSCLONE_MAP_FULL && result->map != NSCLONE_MAP_FS)
        result->map = NSCLONE_MAP_FULL;
    if (passes->map.survey != NULL) {
        fs_watch_close(&passes->watch);
        passes->watch = passes->map.survey->watch;
        passes->map.survey->watch = (struct fs_watch){0};
    }
    source_map_close(&passes->map);
    if (is_first) {
        result->first_pass_bytes = result->read_bytes - read_before;
        result->first_pass_was_tracked = changes != NULL;
    }
    if (is_first && passes->baseline != NULL)
        return baseline_finish(passes->baseline, error);
    return true;
}

/* Adds to the changes whatever --map fs has skipped on grounds that earlier changes have made void. */
static bool run_watched_pass(struct passes *passes, struct map *changes, struct error *error)
{
    const struct source *source = passes->source;
    CLEANUP(extent_list_freep) struct extent_list *changed = allocate(1, sizeof *changed, error);
    CLEANUP(extent_list_freep) struct extent_list *voided = allocate(1, sizeof *voided, error);

    if (changed == NULL || voided == NULL || !fs_watch_take_voided(&passes->watch, voided, error) ||
        !fs_watch_check(&passes->watch, changes, changed, error) ||
        !revoke_skipping(source->task, source->device, source->settings.map.partitions, voided, error))
        return false;

    CLEANUP(map_closep) struct map *first = map_from_list(changed, error);
    CLEANUP(map_closep) struct map *second = map_from_list(voided, error);
    CLEANUP(map_closep)
    struct map *both = first != NULL && second != NULL ? map_unite(first, second, error) : NULL;

    return both != NULL && run_pass(passes, both, error);
}

bool passes_run(struct passes *passes, struct map *changes, struct error *error)
{
    if (changes != NULL && passes->watch.trigger_count > 0)
        return run_watched_pass(passes, changes, error);
    return run_pass(passes, changes, error);
}

bool passes_need_another(const struct passes *passes)
{
    return fs_watch_has_voided(&passes->watch);
}

bool passes_end(struct passes *passes, struct disk_summary *summary, struct error *error)
{
    struct passes_result *result = &passes->result;
    struct task *task = passes->source->task;

    assert(!passes_need_another(passes));
    if (result->map == NSCLONE_MAP_LBA_STATUS && result->read_bytes == 0 && !result->first_pass_was_tracked)
        task_alert(task,
                   "%s reports no allocated block, so the image is empty; if that is wrong, use --map full",
                   result->source);
    result->is_complete = true;
    *summary = (struct disk_summary){.map = result->map,
                                     .is_inconsistent = passes->source->is_inconsistent,
                                     .has_digest = passes->keeps_digest};
    if (!passes->keeps_digest)
        return true;
    return disk_digest_end(&passes->digest, task, summary->digest, error);
}

void passes_close(struct passes *passes)
{
    source_map_close(&passes->map);
    map_close(TAKE(passes->first_changes));
    fs_watch_close(&passes->watch);
    disk_digest_close(&passes->digest);
}

enum nsclone_status passes_failure_status(const struct passes *passes)
{
    return passes->result.count == 0 ? NSCLONE_REFUSED : NSCLONE_FAILED;
}
