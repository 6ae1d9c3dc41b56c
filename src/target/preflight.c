#include "target/preflight.h"

#include "device/users.h"
#include "source/wrapped_disk.h"
#include "target/capacity.h"
#include "target/existing_signature.h"
#include "target/fitting.h"
#include "target/geometry.h"
#include "target/missing_mount.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>

static const struct chain *chain_of(const struct contents *contents)
{
    return contents->image != NULL ? contents->image->chain : NULL;
}

static bool is_being_read(const struct device *device, const struct contents *contents)
{
    const struct chain *chain = chain_of(contents);

    for (size_t i = 0; chain != NULL && i < chain->image_count; i++) {
        if (device_lies_on(device, input_status(chain->images[i].input)))
            return true;
    }
    return contents->origin != NULL && device->fd >= 0 &&
           (lies_on(&device->status, contents->origin) || lies_on(contents->origin, &device->status));
}

static bool check_not_on_source(const struct target *target, int fd, const char *path, struct error *error)
{
    if (target->contents.origin == NULL)
        return true;
    return check_not_stored_on(target->contents.origin, fd, path, error,
                               "%s would be stored on the source itself; give another target",
                               target->sink.name);
}

static bool check_source_is_raw(const struct target *target, struct error *error)
{
    const struct contents *contents = &target->contents;
    const bool is_local = contents->source != NULL;

    return check_not_onto_device(contents->container, contents->source_name,
                                 is_local ? target->sink.name : NULL, error);
}

static bool confirm_overwriting(const struct target *target, struct error *error)
{
    struct device *device = target->device;
    const enum consent consent = target->settings.consent;

    if (device->disk.kind == DISK_FILE) {
        const struct container *existing = container_in_file(device->fd);

        if (existing != NULL && existing != target->contents.container)
            task_note(target->task, NSCLONE_NOTE_WARNING,
                      "%s looks like %s, and is overwritten as a raw disk", device->name, existing->what);
        return task_confirm(target->task, consent, error, "%s exists", device_describe(device).s);
    }
    if (consent == CONSENT_GIVEN)
        return true;

    const struct text signature = existing_signature(target->task, device);

    if (signature.s[0] == '\0')
        return true;
    return task_confirm(target->task, consent, error, "%s holds %s", device_describe(device).s, signature.s);
}

static bool check_existing(struct target *target, struct error *error)
{
    const struct contents *contents = &target->contents;
    struct device *device = target->device;
    const bool is_file = device->disk.kind == DISK_FILE;

    if (is_being_read(device, contents))
        return fail(error, NSCLONE_REFUSED, "%s is what is being read; give another target", device->name);
    if (!check_not_on_source(target, device->fd, "", error))
        return false;
    if (is_file && lies_in_dev(device->name))
        return fail(error, NSCLONE_REFUSED, "%s is not a device but a stray file under /dev; remove it",
                    device->name);
    if (is_file &&
        !check_not_swapped(contents->container, contents->source_name, device->name, device->fd, error))
        return false;
    if (!is_file && !check_source_is_raw(target, error))
        return false;
    if (!check_geometry(target, error) || !fitting_plan_for_device(target, error))
        return false;

    /* On such a device, a write of a later pass could turn a hole that an earlier pass found to read as zeros
     * into old data. So zeros are written out. */
    if ((target->is_layered || fitting_overlay(target)->count > 0) && device->holes_may_change) {
        device->is_thin = false;
        device->limits.discards_are_stable = false;
    }
    if (!check_capacity(target, error) || !confirm_overwriting(target, error))
        return false;
    return tail_survey(&target->tail, target->task, device, contents->disk.size_bytes,
                       fitting_overlay(target), target->settings.dry_run, error);
}

static bool plan_file(struct target *target, struct error *error)
{
    const char *name = target->sink.name;

    if (target->settings.io == NSCLONE_IO_PASSTHROUGH)
        return fail(error, NSCLONE_REFUSED, "%s cannot use --io passthrough: it is not an NVMe namespace",
                    name);
    if (!check_geometry(target, error) || !newfile_plan(&target->file, name, error))
        return false;
    if (!check_not_on_source(target, AT_FDCWD, target->file.directory, error))
        return false;
    warn_of_missing_mount(target->task, name, target->file.directory);
    return true;
}

/* The totals are only an upper bound for a chain, and for a part of an image. */
static bool has_exact_totals(const struct target *target)
{
    const struct image_reader *image = target->contents.image;

    return target->totals != NULL && image->chain == NULL && !target->settings.fit &&
           image->header->disk.size_bytes == target->stream_bytes;
}

/* A namespace shows its hints only once it exists, so those of the source are assumed. */
static bool plan_namespace(struct target *target, struct error *error)
{
    const struct disk *disk = &target->contents.disk;
    const uint64_t unit =
        max_u64(max_u64(disk->hints[HINT_WRITE_GRANULARITY], disk->hints[HINT_ALLOCATION_UNIT]), PAGE_BYTES);
    const uint64_t capacity = target->settings.new_namespace.capacity_bytes;
    const uint64_t data_bytes = has_exact_totals(target) ? target->totals->bytes[EXTENT_DATA] : 0;
    struct new_namespace *plan = &target->new_namespace;

    if (!check_source_is_raw(target, error))
        return false;
    if (target->is_layered && disk->zone_bytes != 0)
        return fail(
            error, NSCLONE_REFUSED,
            "a zoned namespace cannot be written in several passes; restore it from an image in a file");
    if (capacity != 0 && capacity < data_bytes)
        return fail(error, NSCLONE_REFUSED,
                    "--capacity is too small: the data alone takes %" PRIu64 " bytes (%s)", data_bytes,
                    text_size(data_bytes).s);
    *plan = (struct new_namespace){.task = target->task,
                                   .settings = target->settings.new_namespace,
                                   .may_be_smaller = target->settings.fit};
    if (!new_namespace_plan(plan, target->sink.name, disk, target->settings.allow_block_size,
                            most_room_needed(target, unit, false), error)) {
        target->result.room_bytes = plan->too_small_bytes;
        return false;
    }
    return !target->settings.fit ||
           fitting_plan(target, plan->result.size_bytes, plan->format->block_size, error);
}

bool preflight(struct target *target, struct error *error)
{
    const char *name = target->sink.name;

    if (strcmp(name, "-") == 0)
        return fail(error, NSCLONE_USAGE,
                    "the target cannot be a pipe; `zstd -dc IMAGE` streams the disk of a plain image");
    if (target->settings.create)
        return plan_namespace(target, error);
    if (!device_exists(name))
        return plan_file(target, error);
    target->device = device_open(target->task, name, ACCESS_WRITE, target->settings.io, NULL, error);
    if (target->device == NULL)
        return false;
    return check_existing(target, error);
}
