#include "target/target.h"

#include "base/container_of.h"
#include "device/changes.h"
#include "stream/device_writer.h"
#include "target/capacity.h"
#include "target/fitting.h"
#include "target/geometry.h"
#include "target/placement.h"
#include "target/preflight.h"
#include "target/read_back.h"

#include <assert.h>
#include <string.h>

static bool open_new_namespace(struct target *target, struct error *error)
{
    struct new_namespace *created = &target->new_namespace;

    if (!new_namespace_create(created, error))
        return false;
    target->sink.name = created->node;
    target->device = device_open(target->task, created->node, ACCESS_WRITE, target->settings.io, NULL, error);
    if (target->device == NULL)
        return false;
    if (target->device->drive.nsid != created->nsid)
        return fail(error, NSCLONE_FAILED, "%s is not the namespace that was created", created->node);
    return check_geometry(target, error) && fitting_plan_for_device(target, error);
}

/* Only the namespace itself shows how much room the data takes on it. If it has too little, it is deleted and
 * created again. */
static bool make_namespace(struct target *target, struct error *error)
{
    struct new_namespace *created = &target->new_namespace;

    if (!open_new_namespace(target, error))
        return false;
    if (!check_capacity(target, error)) {
        if (error->status != NSCLONE_REFUSED || target->settings.new_namespace.capacity_bytes != 0)
            return false;
        device_close(TAKE(target->device));
        if (new_namespace_delete(created) != 0 ||
            !new_namespace_plan_room(created, target->needed_bytes, error))
            return false;
        if (!open_new_namespace(target, error) || !check_capacity(target, error))
            return false;
    }
    target->result.name = created->node;
    created->result.nsid = created->nsid;
    memcpy(created->result.identity, target->device->disk.identity, sizeof created->result.identity);
    created->result.size_bytes = target->device->disk.size_bytes;
    created->result.capacity_bytes = target->device->disk.capacity_bytes;
    return true;
}

static bool make_file(struct target *target, struct error *error)
{
    if (!newfile_create(&target->file, error))
        return false;
    target->device =
        device_from_file(target->task, target->sink.name, target->file.fd, target->settings.io, error);
    return target->device != NULL;
}

bool target_prepare(struct target *target, struct error *error)
{
    assert(!target->settings.dry_run);
    if (target->is_prepared)
        return true;
    target->is_prepared = true;
    if (target->settings.holes != NSCLONE_HOLES_ZERO) {
        target->written = allocate(1, sizeof *target->written, error);
        if (target->written == NULL)
            return false;
    }
    if (target->settings.create && !make_namespace(target, error))
        return false;
    if (target->device == NULL && !make_file(target, error))
        return false;

    struct device *device = target->device;
    const uint64_t size_bytes = target->contents.disk.size_bytes;

    target->result.has_io = true;
    target->result.io = device->io;
    task_note(target->task, NSCLONE_NOTE_DETAIL, "io %s: %s", io_name(device->io), device->io_reason.s);
    if (device->disk.size_bytes < size_bytes && !device_resize(device, size_bytes, error))
        return false;
    return device_settle(device, error);
}

void target_allow_resuming(struct target *target)
{
    assert(target->is_prepared);
    target->keeps_namespace = target->settings.create && target->contents.disk.zone_bytes == 0;
}

static bool account_for(struct target *target, const struct batch *batch, struct error *error)
{
    if (batch->range.start == 0 && batch->pass == 0)
        warn_of_placement(target, batch);
    target->result.data_bytes += batch_bytes_of(batch, EXTENT_DATA);
    if (!disk_digest_add(&target->digest, batch, error) || !losses_add(target->losses, batch, error))
        return false;
    if (!patched_leaves_add(&target->patched, batch, error))
        return false;
    if (target->written == NULL || target->is_layered)
        return true;
    return list_stored_extents(target->written, batch, error);
}

/* It is put off until a workload no longer waits for the pass, or the next pass is about to write. */
static bool read_back_patches(struct target *target, struct error *error)
{
    return patched_leaves_read_back(&target->patched, target->task, target->device, &target->contents.disk,
                                    &target->digest, error);
}

static bool begin_pass(struct target *target, struct error *error)
{
    if (!target_prepare(target, error) || !read_back_patches(target, error))
        return false;

    const bool makes_room = !target->is_touched && target->must_make_room && !target->settings.delta;

    target->is_touched = true;
    target->is_flushed = false;
    if (!makes_room)
        return true;
    return device_writer_discard(target->task, target->device, target->contents.disk.size_bytes, error);
}

/* What --fit leaves out counts for the digest as a hole, and is then cut off. */
static bool cut_to_disk(const struct target *target, struct batch *batch, struct error *error)
{
    const uint64_t end = target->contents.disk.size_bytes;

    if (batch->range.end <= end)
        return true;
    for (const struct extent *extent = batch->extents; extent < batch->extents + batch->extent_count;
         extent++) {
        if (extent->end > end && extent->kind != EXTENT_HOLE && extent->kind != EXTENT_UNCHANGED)
            return fail(error, NSCLONE_FAILED, "data has arrived for a place past the end of %s",
                        target->sink.name);
    }
    batch_truncate(batch, end);
    return true;
}

static bool visit_batch(void *context, struct batch *batch, struct error *error)
{
    struct target *target = context;

    if (!account_for(target, batch, error))
        return false;
    return cut_to_disk(target, batch, error);
}

static bool write_pass(struct target *target, struct stream *stream, struct batch *first, struct error *error)
{
    const struct device_writer_settings settings = {
        .device = target->device,
        .disk = &target->contents.disk,
        .holes = target->settings.holes,
        .stream_bytes = target->stream_bytes,
        .visit = visit_batch,
        .context = target,
    };

    return device_writer_write_pass(stream, first, settings, &target->result.written_bytes, error);
}

/* Nothing is touched, not even a file's length, until the first batch has passed its checks. */
static bool write_stream(struct sink *sink, struct stream *stream, struct error *error)
{
    struct target *target = container_of(sink, struct target, sink);
    struct batch *first = NULL;

    while (stream_take(stream, &first, error)) {
        if (first == NULL)
            return target_prepare(target, error);
        if (!begin_pass(target, error) || !write_pass(target, stream, first, error))
            return false;
        if (target->after_pass != NULL && !target->after_pass(target, error))
            return false;
    }
    return false;
}

bool target_flush(struct target *target, struct error *error)
{
    if (!target->is_flushed)
        target->is_flushed = device_writer_flush(target->task, target->device, error);
    return target->is_flushed;
}

static bool complete_pass(struct sink *sink, struct error *error)
{
    struct target *target = container_of(sink, struct target, sink);

    if (!target_flush(target, error))
        return false;
    return read_back_patches(target, error);
}

bool target_check_settings(const struct target_settings *settings, struct error *error)
{
    const struct namespace_settings *wanted = &settings->new_namespace;

    if (!settings->create &&
        (wanted->has_lba_format || wanted->size_bytes != 0 || wanted->capacity_bytes != 0))
        return fail(error, NSCLONE_USAGE, "--size, --capacity and --lba-format need --create");
    if (settings->delta && settings->create)
        return fail(error, NSCLONE_USAGE,
                    "--delta does not go with --create; to resume, give the namespace that was created as "
                    "the target");
    if (wanted->size_bytes > DISK_BYTES_MAX ||
        wanted->capacity_bytes > tighter_limit(wanted->size_bytes, DISK_BYTES_MAX))
        return fail(error, NSCLONE_USAGE, "--size must be below 1 EiB, and --capacity at most the size");
    return true;
}

bool target_open(struct target *target, struct task *task, const char *name, struct contents contents,
                 struct target_settings settings, struct losses *losses, struct error *error)
{
    target->sink = (struct sink){.name = name, .write = write_stream, .wait = complete_pass};
    target->task = task;
    target->result.name = name;
    target->settings = settings;
    target->contents = contents;
    target->stream_bytes = contents.disk.size_bytes;
    target->totals = contents.image != NULL ? image_reader_totals(contents.image) : NULL;
    target->losses = losses;
    if (settings.drop_metadata)
        disk_drop_metadata(&target->contents.disk);
    target->is_layered = contents.has_passes || settings.delta;
    disk_digest_begin(&target->digest, contents.disk.size_bytes,
                      target->is_layered ? KEEP_DIGESTS : KEEP_NOTHING);
    if (target->is_layered) {
        if (!fingerprint_key_generate(&target->fingerprint_key, error))
            return false;
        target->sink.fingerprint_key = &target->fingerprint_key;
    }
    if (!preflight(target, error))
        return false;
    if (target->device != NULL) {
        target->result.has_io = true;
        target->result.io = target->device->io;
    }
    return true;
}

bool target_finish(struct target *target, const uint8_t *digest, struct error *error)
{
    const struct device *device = target->device;
    struct target_result *result = &target->result;

    assert(target->is_prepared);
    if (target->tail.count > 0) {
        target->is_flushed = false;
        if (!tail_erase(&target->tail, error))
            return false;
    }
    if (!complete_pass(&target->sink, error))
        return false;
    if (device->disk.kind != DISK_FILE && !device_has_kept_its_size(device))
        return fail(error, NSCLONE_FAILED, "%s changed its size while it was written", target->sink.name);
    if (!disk_digest_end(&target->digest, target->task, result->digest, error))
        return false;
    result->is_written = true;
    if (digest != NULL && memcmp(digest, result->digest, DIGEST_BYTES) != 0)
        return fail(error, NSCLONE_DAMAGED, "what was written to %s does not come to the source's digest",
                    target->sink.name);
    if (!read_back_if_needed(target, error) || !fitting_write_table(target, error))
        return false;
    if (target->file.name != NULL && !newfile_publish(&target->file, false, error))
        return false;
    target->losses->what_happened = device->limits.mark_unreadable != 0
                                        ? "were unreadable in the source, and are marked so on the target"
                                        : "were unreadable in the source, and are zeros on the target";
    return true;
}

void target_close(struct target *target, struct error *failure)
{
    if (target->is_touched && failure != NULL && target->file.name == NULL && target->new_namespace.nsid == 0)
        error_append(failure, ". %s is partly overwritten and must not be used", target->sink.name);
    if (target->is_touched)
        device_reread_partitions(target->device, target->task);
    device_close(TAKE(target->device));
    newfile_close(&target->file);
    new_namespace_close(&target->new_namespace, target->keeps_namespace, failure);
    tail_close(&target->tail);
    patched_leaves_close(&target->patched);
    disk_digest_close(&target->digest);
    extent_list_free(TAKE(target->written));
}

size_t target_facts(const struct target *target, struct nsclone_fact facts[TARGET_FACTS_MAX])
{
    const struct target_result *result = &target->result;
    const struct namespace_result *created = &target->new_namespace.result;
    const bool has_plan = created->controller != NULL;
    const struct {
        bool is_known;
        struct nsclone_fact fact;
    } rows[] = {
        {result->name != NULL, {"target", NSCLONE_TEXT, .text = result->name}},
        {has_plan, {"controller", NSCLONE_TEXT, .text = created->controller}},
        {has_plan, {"lba_format", NSCLONE_NUMBER, .number = created->lba_format}},
        {has_plan, {"lba_format_reason", NSCLONE_TEXT, .text = created->lba_format_reason}},
        {has_plan, {"namespace_size_bytes", NSCLONE_NUMBER, .number = created->size_bytes}},
        {has_plan, {"namespace_size_reason", NSCLONE_TEXT, .text = created->size_reason}},
        {has_plan, {"namespace_capacity_bytes", NSCLONE_NUMBER, .number = created->capacity_bytes}},
        {has_plan, {"namespace_capacity_reason", NSCLONE_TEXT, .text = created->capacity_reason}},
        {created->nsid != 0, {"nsid", NSCLONE_NUMBER, .number = created->nsid}},
        {created->identity[0] != '\0', {"namespace_identity", NSCLONE_TEXT, .text = created->identity}},
        {result->room_bytes != 0, {"target_size_bytes", NSCLONE_NUMBER, .number = result->room_bytes}},
        {result->has_io, {"io", NSCLONE_TEXT, .text = io_name(result->io)}},
        {result->is_written, {"written_bytes", NSCLONE_NUMBER, .number = result->written_bytes}},
        {result->has_verified_bytes, {"verified_bytes", NSCLONE_NUMBER, .number = result->verified_bytes}},
        {result->was_read_back, {"verified", NSCLONE_BOOLEAN, .number = result->is_verified}},
    };
    size_t count = 0;

    static_assert(COUNT_OF(rows) <= TARGET_FACTS_MAX, "all facts fit");
    for (size_t i = 0; i < COUNT_OF(rows); i++) {
        if (rows[i].is_known)
            facts[count++] = rows[i].fact;
    }

    return count;
}
