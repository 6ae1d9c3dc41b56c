#include "copy/snapshot.h"

#include "base/newfile.h"
#include "check/check.h"
#include "device/stack.h"
#include "source/wrapped_disk.h"
#include "store/names.h"

#include <string.h>

static bool is_beside_parent(const struct snapshot *snapshot)
{
    const char *name = snapshot->destination.name;
    struct newfile file = {0};
    char beside[2 * PATH_MAX];
    struct error ignored;
    struct stat status;
    struct stat parent;

    if (name_is_remote(name) || name_is_remote(snapshot->parent.path))
        return name_beside(name, snapshot->header.parent.name, beside) &&
               strcmp(beside, snapshot->parent.path) == 0;
    if (snapshot->destination.is_pipe || !newfile_plan(&file, name, &ignored))
        return true;
    snprintf(beside, sizeof beside, "%s/%s", file.directory, snapshot->header.parent.name);
    return stat(beside, &status) == 0 && stat(snapshot->parent.path, &parent) == 0 &&
           same_object(&status, &parent);
}

static void warn_of_parent(const struct snapshot *snapshot)
{
    struct task *task = snapshot->copy.source.task;

    if (!is_beside_parent(snapshot))
        task_note(task, NSCLONE_NOTE_WARNING,
                  "the parent does not lie beside %s; put it there, or give --parent to read the image",
                  snapshot->destination.name);
    if (parent_has_other_keys(&snapshot->parent))
        task_note(
            task, NSCLONE_NOTE_WARNING,
            "the parent has other recipients, so reading the image will need a key for each of the two");
}

static bool check_keys(const struct snapshot_settings *settings, struct error *error)
{
    const struct keys *keys = settings->image.keys;

    if (keys->identity_count > 0 && !keys_can_encrypt(keys))
        return fail(error, NSCLONE_USAGE,
                    "--identity only reads, so the image would be in the clear; give --recipient too");
    if (settings->verify && keys->recipient_count > 0 && keys->identity_count == 0)
        return fail(error, NSCLONE_USAGE, "--verify needs --identity to read an encrypted image back");
    return true;
}

bool snapshot_check(struct snapshot *snapshot, const char *image, struct snapshot_settings settings,
                    struct losses *losses, struct error *error)
{
    const struct source *source = &snapshot->copy.source;
    const struct parent *parent = &snapshot->parent;

    snapshot->settings = settings;
    snapshot->header = copy_header(&snapshot->copy);
    snapshot->destination = (struct image_destination){
        .name = image,
        .consent = settings.consent,
        .is_read_back = settings.verify,
        .expected_bytes = snapshot->copy.passes.map.expected_bytes,
        .source = source,
        .chain = parent->image != NULL ? parent->image->chain : NULL,
    };
    image_writer_init(&snapshot->writer, source->task, image, losses);
    if (parent->is_open && !parent_link(parent, &snapshot->header, error))
        return false;
    if (!image_destination_check(&snapshot->destination, source->task, error) ||
        !check_keys(&settings, error))
        return false;

    warn_of_container(source->task, source->container, source->device->name);
    if (parent->is_open) {
        warn_of_parent(snapshot);
        snprintf(snapshot->result.parent, sizeof snapshot->result.parent, "%s", parent->path);
    }
    snapshot->result.is_checked = true;
    snapshot->result.is_encrypted = keys_can_encrypt(settings.image.keys);
    return true;
}

/* A source that changes or fails may differ from any image of it, so then only the image is checked. */
static bool read_back(struct snapshot *snapshot, struct error *error)
{
    const struct source *source = &snapshot->copy.source;
    const struct image_writer *writer = &snapshot->writer;
    const bool has_parent = snapshot->parent.is_open;
    const struct image_settings settings = {
        .input = {.keys = snapshot->settings.image.keys, .name = writer->sink.name},
        .view = VIEW_FILE,
        .parent = has_parent ? snapshot->result.parent : NULL,
    };
    CLEANUP(image_reader_closep)
    struct image_reader *image =
        image_reader_open(source->task, output_unpublished_path(writer->output), settings, error);

    snapshot->result.was_read_back = true;
    if (image == NULL || (header_is_layered(image->header) && !image_reader_merge(image, error)))
        return false;
    if (source->is_inconsistent || source->settings.is_live || writer->losses->bytes != 0)
        return check_image(image, NULL, error);
    return compare_image(image, source, writer->losses, &snapshot->result.comparison, error);
}

bool snapshot_write(struct snapshot *snapshot, struct error *error)
{
    struct image_writer *writer = &snapshot->writer;
    struct parent *parent = &snapshot->parent;
    struct output *output = image_destination_open(&snapshot->destination, writer->task, error);

    if (!image_writer_begin(writer, output, snapshot->header, snapshot->settings.image, error))
        return false;
    snapshot->copy.parent = parent->is_open ? &parent->identity : NULL;
    if (parent->is_open && !parent_start_baseline(parent, writer->sink.fingerprint_key, error))
        return false;
    if (!copy_run(&snapshot->copy, &writer->sink, parent->is_open ? &parent->baseline : NULL, error))
        return false;
    if (!image_writer_finish(writer, &snapshot->copy.summary, error))
        return false;
    if (!snapshot->settings.verify)
        return true;
    return read_back(snapshot, error);
}

/* The estimate reads the source again, so it is not made while a workload waits, nor of a failing drive. */
static bool may_advise_map_fs(const struct copy *copy)
{
    const struct source_settings *settings = &copy->source.settings;

    return copy->passes.result.map == NSCLONE_MAP_FULL && settings->map.wanted == NSCLONE_MAP_AUTO &&
           copy->live.settings.on_resume == NULL && !copy->tracking.result.is_tracked && !settings->rescue;
}

bool snapshot_publish(struct snapshot *snapshot, struct error *error)
{
    struct copy *copy = &snapshot->copy;
    const struct image_writer *writer = &snapshot->writer;
    const struct image_identity identity = identity_of(&writer->header, writer->result.contents.digest);

    if (!image_writer_publish(&snapshot->writer, error))
        return false;
    snapshot->result.is_published = true;
    tracking_settle(&copy->tracking, &identity);
    snapshot->result.checksums = output_checksums(snapshot->writer.output);
    if (may_advise_map_fs(copy))
        snapshot->result.fs_saving_bytes =
            estimate_fs_saving(copy->source.task, copy->source.device, copy->passes.result.first_pass_bytes);
    return true;
}

bool snapshot_close(struct snapshot *snapshot, bool ok, struct error *error)
{
    ok = copy_close(&snapshot->copy, ok, error);
    image_writer_close(&snapshot->writer);
    parent_close(&snapshot->parent);
    return ok;
}
