#include "check/other_size.h"

#include <inttypes.h>
#include <string.h>

static bool is_the_source(const struct image_header *header, const struct device *device)
{
    if (header->disk.identity[0] != '\0' || device->disk.identity[0] != '\0')
        return strcmp(header->disk.identity, device->disk.identity) == 0;
    return strcmp(header->source, device->name) == 0;
}

/* A restore leaves old data past the disk's end. But data there may also be a part of a source that the image
 * lacks, and whoever verifies may be about to wipe that source. */
static bool may_ignore_tail(const struct fit *fit, const struct device *device)
{
    const struct image_header *header = fit->sample.image->header;

    if (!fit->has_layout || fit->layout.table.kind == TABLE_LOST_GPT || fit->layout.other_table.s[0] != '\0')
        return false;
    if (fit->layout.end_bytes != 0)
        return fit->layout.end_bytes <= header->disk.size_bytes;
    return device->disk.kind != DISK_FILE && !is_the_source(header, device);
}

static bool fail_as_smaller(const struct fit *fit, const struct device *device, const char *why,
                            struct error *error)
{
    return fail(error, NSCLONE_DAMAGED,
                "%s differs from %s: it has %" PRIu64 " bytes, and the image %" PRIu64
                ". Nor can it be taken for a restore with --fit: %.3000s",
                device->name, fit->sample.name, device->disk.size_bytes, fit->sample.disk->size_bytes, why);
}

bool judge_size(struct fit *fit, struct device *device, struct size_verdict *verdict, struct error *error)
{
    const struct disk *disk = fit->sample.disk;
    const uint64_t size = device->disk.size_bytes;
    const uint64_t room = align_down(size, max_u64(disk->block_size, device->disk.block_size));
    bool is_fitted = false;
    struct error why;

    *verdict = (struct size_verdict){size, &fit->fitter.overlay};
    if (size == disk->size_bytes)
        return true;
    if (fit_plan(fit, room, &why)) {
        if (!overlay_is_on_device(&fit->fitter.overlay, fit->sample.task, device, &is_fitted, error))
            return false;
        error_set(&why, NSCLONE_DAMAGED, "its GPT is not the image's, made for its size");
    } else if (why.status == NSCLONE_CANCELLED || why.status == NSCLONE_DAMAGED) {
        *error = why;
        return false;
    }

    if (!is_fitted && size < disk->size_bytes)
        return fail_as_smaller(fit, device, why.message, error);
    if (!is_fitted)
        fit_forget_plan(fit);
    if (size < disk->size_bytes)
        verdict->compared_bytes = room;
    else if (fit->result.moves_gpt || may_ignore_tail(fit, device))
        verdict->compared_bytes = disk->size_bytes;
    return true;
}

void mention_uncompared(const struct fit *fit, const struct device *device, struct size_verdict verdict)
{
    struct task *task = fit->sample.task;
    const struct text tail = text_size(device->disk.size_bytes - verdict.compared_bytes);

    if (fit->result.left_out_bytes != 0)
        task_note(
            task, NSCLONE_NOTE_INFO,
            "%s is a fitted copy: it lacks the last %s of the disk, which no partition or file system uses",
            device->name, text_size(fit->result.left_out_bytes).s);
    else if (fit->result.moves_gpt)
        task_note(task, NSCLONE_NOTE_INFO,
                  "%s is a fitted copy: it is %s larger, and has the backup GPT at its end", device->name,
                  tail.s);
    else if (verdict.compared_bytes < device->disk.size_bytes && fit->layout.end_bytes != 0)
        task_note(task, NSCLONE_NOTE_INFO,
                  "%s is larger than the disk; no partition or file system uses its last %s, which were not "
                  "compared",
                  device->name, tail.s);
    else if (verdict.compared_bytes < device->disk.size_bytes)
        task_alert(
            task,
            "%s is larger than the disk; its last %s were not compared, and the image does not hold them",
            device->name, tail.s);
}
