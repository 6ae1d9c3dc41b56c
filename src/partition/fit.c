#include "partition/fit.h"

#include "base/container_of.h"
#include "partition/gpt_move.h"
#include "stream/filters.h"
#include "stream/image_part.h"

#include <inttypes.h>
#include <string.h>

#define FROM_A_FILE "; give the image as a file"

static uint64_t backup_bytes(const struct fit *fit)
{
    return fit->layout.table.kind == TABLE_GPT ? gpt_backup_bytes(&fit->layout.table) : 0;
}

static bool check_end_signature(const struct fit *fit, struct error *error)
{
    const struct disk_layout *layout = &fit->layout;
    const struct disk *disk = fit->sample.disk;

    /* A RAID whose superblock is at the end of its members keeps a GPT inside it away from that end. */
    const bool gpt_spans_disk = layout->table.kind == TABLE_GPT &&
                                layout->table.gpt.other_header + disk->block_size == disk->size_bytes;

    if (layout->end_signature[0] != '\0')
        return fail(
            error, NSCLONE_REFUSED,
            "it has a signature of type %s at offset %" PRIu64
            ", which ties it to its size; copy the array or volume that it belongs to instead, or if the "
            "signature is stale, erase it with wipefs",
            layout->end_signature, layout->end_signature_offset);
    if (!gpt_spans_disk && !disk_sample_reaches(&fit->sample, disk->size_bytes))
        return fail(error, NSCLONE_REFUSED,
                    "its end may hold the superblock of a RAID, and a pipe shows that too late" FROM_A_FILE);
    return true;
}

static bool refuse_unknown_end(const struct disk_layout *layout, struct error *error)
{
    if (layout->other_table.s[0] != '\0')
        return fail(error, NSCLONE_REFUSED, "it has a partition table of type %s, which nsclone cannot fit",
                    layout->other_table.s);
    if (layout->whole.type[0] != '\0')
        return fail(error, NSCLONE_REFUSED, "it holds %s, of which nsclone cannot tell where it ends",
                    layout->whole.type);
    return fail(
        error, NSCLONE_REFUSED,
        "it has neither partitions in a GPT or an MBR nor a known file system, so all of it may be in use");
}

/* `end` is where the target has room up to. */
static void name_what_to_shrink(const struct disk_layout *layout, uint64_t end, struct error *error)
{
    const struct partition_table *table = &layout->table;

    if (layout->whole.size_bytes > end)
        error_append(error, "; shrink its %s to %" PRIu64 " bytes or less", layout->whole.type, end);
    for (const struct table_entry *entry = table->entries; entry < table->entries + table->count; entry++) {
        const struct range range = entry->range;
        const struct text what =
            text_printf("%spartition %u", entry->is_extended ? "the extended " : "", entry->number);

        if (range.start >= end)
            error_append(error, "; move or delete %s, which starts past the target's end", what.s);
        else if (range.end > end)
            error_append(error, "; shrink %s by %" PRIu64 " bytes (%s)%s", what.s, range.end - end,
                         text_size(range.end - end).s, entry->is_extended ? "" : ", its contents first");
        else if (range.start + entry->contents.size_bytes > end)
            error_append(error, "; shrink the %s in %s, which is larger than its partition",
                         entry->contents.type, what.s);
    }
}

static bool check_room(struct fit *fit, uint64_t room_bytes, struct error *error)
{
    const struct disk_layout *layout = &fit->layout;

    if (layout->end_bytes == 0)
        return room_bytes > fit->sample.disk->size_bytes || refuse_unknown_end(layout, error);
    fit->result.least_bytes = align_up(layout->end_bytes, fit->sample.disk->block_size) + backup_bytes(fit);
    if (fit->result.least_bytes <= room_bytes)
        return true;

    error_set(error, NSCLONE_REFUSED, "it needs a target of at least %" PRIu64 " bytes (%s)",
              fit->result.least_bytes, text_size(fit->result.least_bytes).s);
    name_what_to_shrink(layout, room_bytes - min_u64(backup_bytes(fit), room_bytes), error);
    return false;
}

static bool plan_by_layout(struct fit *fit, uint64_t room_bytes, struct error *error)
{
    const struct partition_table *table = &fit->layout.table;
    const struct file_system *whole = &fit->layout.whole;
    const struct image_reader *image = fit->sample.image;
    const bool shrinks = room_bytes < fit->sample.disk->size_bytes;

    if (table->kind == TABLE_LOST_GPT)
        return fail(error, NSCLONE_REFUSED,
                    table->is_partial
                        ? "its primary GPT is damaged, and a pipe shows the backup too late" FROM_A_FILE
                        : "its GPT " LOST_GPT_TEXT);
    if (!shrinks && table->kind != TABLE_GPT)
        return true;
    if (table->kind == TABLE_GPT && whole->type[0] != '\0' &&
        (table->gpt.is_backup || whole->size_bytes == 0))
        return fail(error, NSCLONE_REFUSED,
                    "it has a signature of type %s beside its GPT, and a new GPT could overwrite what "
                    "belongs to that; "
                    "erase whichever is stale with wipefs",
                    whole->type);
    if (shrinks && fit->sample.is_piped && header_has(image->header, FEATURE_PASSES))
        return fail(error, NSCLONE_REFUSED,
                    "it is a live image, whose later passes may change its partitions, and a pipe shows "
                    "those too late" FROM_A_FILE);
    if (!check_room(fit, room_bytes, error) || !check_end_signature(fit, error))
        return false;
    return table->kind != TABLE_GPT ||
           gpt_move_backup(table, &fit->sample, room_bytes, &fit->fitter.overlay, error);
}

void fit_forget_plan(struct fit *fit)
{
    overlay_close(&fit->fitter.overlay);
    fit->result = (struct fit_result){0};
}

bool fit_plan(struct fit *fit, uint64_t room_bytes, struct error *error)
{
    const struct disk *disk = fit->sample.disk;

    fit_forget_plan(fit);
    fit->room_bytes = room_bytes;
    if (room_bytes != disk->size_bytes) {
        if (disk->zone_bytes != 0)
            return fail(error, NSCLONE_REFUSED, "it is zoned");
        if (!fit->has_layout) {
            disk_layout_close(&fit->layout);
            fit->has_layout = disk_layout_read(&fit->layout, &fit->sample, error);
        }
        if (!fit->has_layout || !plan_by_layout(fit, room_bytes, error))
            return false;
    }
    fit->result.is_planned = true;
    fit->result.left_out_bytes = disk->size_bytes - min_u64(room_bytes, disk->size_bytes);
    fit->result.moves_gpt = fit->fitter.overlay.count > 0;
    return true;
}

static void announce(const struct fit *fit, const char *target)
{
    struct task *task = fit->sample.task;
    const struct disk_layout *layout = &fit->layout;

    if (fit->result.left_out_bytes != 0)
        task_note(
            task, NSCLONE_NOTE_WARNING,
            "%s is smaller than the disk, so the last %" PRIu64
            " bytes (%s) are left out, from offset %" PRIu64 " on; the %s ends before them, at %" PRIu64,
            target, fit->result.left_out_bytes, text_size(fit->result.left_out_bytes).s, fit->room_bytes,
            layout->table.count > 0 ? "last partition" : layout->whole.type, layout->end_bytes);
    if (!fit->result.moves_gpt)
        return;
    if (layout->table.gpt.is_backup)
        task_note(task, NSCLONE_NOTE_WARNING,
                  "the primary GPT of %s is damaged; %s gets one made from the backup", fit->sample.name,
                  target);
    task_note(task, NSCLONE_NOTE_INFO, "the backup GPT moves to the end of %s", target);
}

static bool plan_for_target(struct fitter *fitter, const char *target, uint64_t room_bytes,
                            struct error *error)
{
    struct fit *fit = container_of(fitter, struct fit, fitter);
    struct error why;

    if (fit->result.is_planned && fit->room_bytes == room_bytes)
        return true;
    if (fit_plan(fit, room_bytes, &why)) {
        announce(fit, target);
        return true;
    }
    *error = why;
    if (why.status == NSCLONE_REFUSED)
        error_set(error, NSCLONE_REFUSED,
                  "the disk cannot be fitted onto the %" PRIu64 " bytes (%s) of %s: %.3000s", room_bytes,
                  text_size(room_bytes).s, target, why.message);
    return false;
}

void fit_of_device(struct fit *fit, struct task *task, struct device *device, enum nsclone_map map)
{
    fit->fitter.plan = plan_for_target;
    disk_sample_of_device(&fit->sample, task, device);
    fit->sample.ignores_map = map == NSCLONE_MAP_FULL;
}

void fit_of_image(struct fit *fit, struct image_reader *image)
{
    fit->fitter.plan = plan_for_target;
    disk_sample_of_image(&fit->sample, image);
}

void fit_close(struct fit *fit)
{
    overlay_close(&fit->fitter.overlay);
    disk_layout_close(&fit->layout);
    disk_sample_close(&fit->sample);
}

struct stream *fit_image_stream(struct fit *fit, struct image_stream_settings settings, bool checks_all,
                                struct error *error)
{
    struct image_reader *image = fit->sample.image;
    const uint64_t size = fit->sample.disk->size_bytes;
    const struct range kept = {0, size - fit->result.left_out_bytes};
    struct range given = {0, size};
    CLEANUP(stream_closep)
    struct stream *stream = kept.end == size || checks_all
                                ? image_reader_stream(image, settings, error)
                                : image_stream_around(image, settings, kept, &given, error);

    if (stream == NULL)
        return NULL;
    if (fit->sample.is_piped && fit->result.is_planned && fit->has_layout)
        disk_sample_watch(&fit->sample, stream);
    if (kept.end < size && !filter_cut(stream, (struct cut){kept.end, given.end, size}, error))
        return NULL;
    return TAKE(stream);
}

bool fit_confirm(struct fit *fit, struct error *error)
{
    if (!fit->result.is_planned)
        return true;

    CLEANUP(overlay_close) struct overlay planned = fit->fitter.overlay;
    struct error why;

    fit->fitter.overlay = (struct overlay){0};
    fit->has_layout = false;
    disk_sample_expire(&fit->sample);
    if (!fit_plan(fit, fit->room_bytes, &why)) {
        *error = why;
        if (why.status != NSCLONE_REFUSED)
            return false;
        return fail_because(error, CAUSE_MISFIT, NSCLONE_FAILED,
                            "now that all of it is known, the disk proves not to fit: %.4000s", why.message);
    }
    if (!overlays_are_equal(&planned, &fit->fitter.overlay))
        return fail(error, NSCLONE_FAILED, "the partition table of %s changed during the copy",
                    fit->sample.name);
    return true;
}

void fit_advise(struct fit *fit, uint64_t room_bytes, struct error *refusal)
{
    struct error why;

    if (fit_plan(fit, align_down(room_bytes, fit->sample.disk->block_size), &why))
        error_append(refusal, ". Its %s, so --fit would leave out the rest",
                     fit->layout.table.count > 0 ? "size is enough for every partition"
                                                 : "size is enough for the file system");
    else if (why.status == NSCLONE_REFUSED)
        error_append(refusal, ". The disk does not fit with --fit either: %s", why.message);
    fit->result.is_planned = false;
}
