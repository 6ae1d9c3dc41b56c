#include "source/source.h"

#include "device/changes.h"
#include "device/usage.h"

static bool check_usage(struct source *source, bool claimed, struct error *error)
{
    const char *name = source->device->name;
    struct usage usage;

    if (!usage_of(source->device->fd, claimed ? CLAIM_NONE_BY_OTHERS : CLAIM_BY_OTHERS, &usage, error))
        return false;
    if (usage.level != USAGE_CHANGING)
        return true;
    if (!source->settings.force)
        return fail(error, NSCLONE_REFUSED,
                    "%s may change while it is read: %s; use --live, release it, or accept a copy that may "
                    "be inconsistent with --force",
                    name, usage.what.s);
    task_alert(source->task, "%s; the copy of %s may be inconsistent", usage.what.s, name);
    source->is_inconsistent = true;
    return true;
}

/* What an image cannot carry is left behind only if the user has said so. */
static bool check_nothing_lost(const struct source *source, struct error *error)
{
    const struct device *device = source->device;
    const char *loss = NULL;

    if (device->disk.metadata_size != 0 && device->origin_bytes != 0)
        loss = "is a partition of a namespace with metadata, which is tied to its place; copy the whole "
               "namespace";
    else if (device->has_zone_extensions)
        loss = "has zone descriptor extensions, which are not copied; empty those zones";
    if (loss != NULL && !source->settings.drop_metadata)
        return fail(error, NSCLONE_REFUSED, "%s %s, or use --drop-metadata", device->name, loss);
    return true;
}

bool source_open(struct source *source, struct task *task, const char *name, struct source_settings settings,
                 struct error *error)
{
    const bool must_hold_still = settings.is_copied && !settings.is_live;
    bool claimed = false;

    *source = (struct source){.task = task, .settings = settings};
    source->device = device_open(task, name, must_hold_still ? ACCESS_READ : ACCESS_UNCLAIMED, settings.io,
                                 &claimed, error);
    if (source->device == NULL)
        return false;
    if (source->device->obstacle != NULL)
        return fail(error, NSCLONE_REFUSED, "%s cannot be read: %s", name, source->device->obstacle);
    if (settings.is_copied && !check_nothing_lost(source, error))
        return false;
    if (must_hold_still && !check_usage(source, claimed, error))
        return false;
    if (!device_settle(source->device, error))
        return false;
    source->container = container_in_file(source->device->fd);
    source->write_stamp = device_write_stamp(source->device);
    return true;
}

void source_close(struct source *source)
{
    device_close(TAKE(source->device));
}

bool source_open_map(const struct source *source, struct source_map *map, struct error *error)
{
    return source_map_open(map, source->task, source->device, source->settings.map,
                           source->device->disk.size_bytes, error);
}

struct device_reader_settings source_reader_settings(const struct source *source,
                                                     const struct source_map *map)
{
    return (struct device_reader_settings){
        .device = source->device,
        .size_bytes = source->device->disk.size_bytes,
        .map = map->map,
        .left_out_bytes = source->left_out_bytes,
        .with_metadata = !source->settings.drop_metadata,
        .rescue = source->settings.rescue,
    };
}

bool source_check_unchanged(struct source *source, struct error *error)
{
    const struct device *device = source->device;

    if (source->is_inconsistent)
        return true;
    if (!device_settle(device, error))
        return false;
    if (device_write_stamp(device) == source->write_stamp && device_is_unchanged(device))
        return true;
    if (!source->settings.force)
        return fail(
            error, NSCLONE_FAILED, "%s changed while it was read; stop what writes to it%s", device->name,
            source->settings.is_copied ? ", or accept a copy that may be inconsistent with --force" : "");
    task_alert(source->task, "%s changed while it was read; the copy may be inconsistent", device->name);
    source->is_inconsistent = true;
    return true;
}
