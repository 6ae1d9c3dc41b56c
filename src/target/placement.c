#include "target/placement.h"

#include "base/sysfs.h"
#include "device/signature.h"
#include "target/existing_signature.h"
#include "target/fitting.h"

#include <string.h>

static bool is_partition(const struct device *device)
{
    return sysfs_number(device->sysfs, "partition") != 0;
}

static void warn_of_nested_table(struct task *task, const struct device *device)
{
    char directory[PATH_MAX];

    block_disk_directory(device, directory);
    task_note(task, NSCLONE_NOTE_WARNING,
              "the disk has a partition table, but %s is itself a partition, where Linux will not look for "
              "one; the whole disk is /dev%s",
              device->name, strrchr(directory, '/'));
}

static void warn_of_tail(struct task *task, const struct device *device, uint64_t tail_bytes, bool has_gpt)
{
    if (has_gpt)
        task_note(
            task, NSCLONE_NOTE_WARNING,
            "%s is %s larger than the disk, so the backup GPT will not be at its end; use --fit, or move it "
            "afterwards with: sfdisk --relocate gpt-bak-std %s",
            device->name, text_size(tail_bytes).s, text_quoted(device->name).s);
    else
        task_note(task, device->disk.kind == DISK_FILE ? NSCLONE_NOTE_WARNING : NSCLONE_NOTE_DETAIL,
                  "%s is larger than the disk; its last %s stay as they are", device->name,
                  text_size(tail_bytes).s);
}

static void warn_of_signatures(const struct target *target, const struct batch *first)
{
    struct task *task = target->task;
    const struct contents *contents = &target->contents;
    const struct device *device = target->device;
    const uint64_t tail_bytes = device->disk.size_bytes - contents->disk.size_bytes;
    const bool both_attached = contents->source_name != NULL && contents->origin != NULL &&
                               S_ISBLK(contents->origin->st_mode) && S_ISBLK(device->status.st_mode);

    if (tail_bytes == 0 && !both_attached && !is_partition(device))
        return;

    CLEANUP(closep) const int sample = sample_batch(first, target->stream_bytes);
    const struct text table = signature_table_type(sample, contents->disk.block_size);

    if (table.s[0] != '\0' && is_partition(device))
        warn_of_nested_table(task, device);
    else if (tail_bytes > 0 && fitting_overlay(target)->count == 0)
        warn_of_tail(task, device, tail_bytes, strcmp(table.s, "gpt") == 0);

    if (both_attached && signature_uuid(sample, contents->disk.block_size).s[0] != '\0')
        task_note(task, NSCLONE_NOTE_WARNING,
                  "%s gets the same UUIDs as %s, so mount, LVM or the next boot may take either; detach or "
                  "wipe one",
                  device->name, contents->source_name);
}

/* For a restore of a container onto a device, which a migration would refuse. A source that was itself a
 * device counts as raw. */
static void warn_of_wrapped_disk(const struct target *target, const struct batch *first)
{
    struct task *task = target->task;
    const struct contents *contents = &target->contents;
    const struct device *device = target->device;
    const uint8_t *start = batch_at(first, 0).data;

    if (start == NULL || contents->disk.kind != DISK_FILE || device->disk.kind == DISK_FILE)
        return;

    const struct container *container =
        container_starting(start, min_u64(PAGE_BYTES, contents->disk.size_bytes));

    if (container != NULL)
        task_alert(task,
                   "the image was taken of a file that looks like %s, so %s gets that file's bytes and not "
                   "the disk inside it; restore to a file, and convert that",
                   container->what, device->name);
}

void warn_of_placement(const struct target *target, const struct batch *first)
{
    warn_of_signatures(target, first);
    warn_of_wrapped_disk(target, first);
}
