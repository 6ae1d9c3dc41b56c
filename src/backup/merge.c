#include "backup/merge.h"

#include "age/envelope.h"
#include "backup/health_file.h"
#include "backup/lineage.h"
#include "backup/scrub.h"
#include "backup/write_back.h"
#include "check/check.h"
#include "image/point.h"
#include "stream/image_writer.h"

#include <string.h>

/* Starts zeroed, but for the first three. */
struct merging {
    struct folder *folder;
    const struct merge *merge;
    struct folder_entry *target;
    struct folder_entry *parent; /* of the new image; NULL for a full one */
    struct image_reader *image;  /* the target, with the dropped ancestors */
    char path[PATH_MAX];
    bool is_padded;
    struct extent_list *lost_extents;
    struct losses losses;
    struct image_writer writer;
};

static void end_merging(struct merging *merging)
{
    image_writer_close(&merging->writer);
    image_reader_close(merging->image);
    extent_list_free(merging->lost_extents);
}

/* The new image must open with the same keys as the old one. */
static bool check_recipients(const struct folder *folder, const struct folder_entry *target,
                             struct error *error)
{
    struct keys *keys = folder->settings.keys;
    const struct image_settings settings = {.input.keys = keys, .view = VIEW_FILE};
    CLEANUP(image_reader_closep)
    struct image_reader *image = image_reader_open(folder->task, target->path, settings, error);

    if (image == NULL || !envelope_address_to_identities(keys, error))
        return false;
    if (image->header->recipients_sum != keys_sum_recipients(keys))
        return fail_because(error, CAUSE_NO_KEY, NSCLONE_REFUSED,
                            "%s is not merged, since it has other recipients; give prune --merge the "
                            "--recipient options that it was made with",
                            target->path);
    return true;
}

bool merge_check_keys(const struct folder *folder, const struct merge *merge, struct error *error)
{
    const struct folder_entry *target = &folder->entries[merge->target];

    if (health_state(folder, merge->target) == STATE_LOCKED || target->access != ENTRY_READ)
        return fail_because(
            error, CAUSE_NO_KEY, NSCLONE_REFUSED,
            "merging %s needs its key, and the right to read every image; run prune --merge where the key is",
            folder->path);
    return !target->is_encrypted || folder_is_planned(folder, target) ||
           check_recipients(folder, target, error);
}

/* The files must be those that the choice was made on, since the others are about to be removed. Leaves that
 * stay patched cannot be checked by their digests, so the files' checksums are checked here. */
static bool check_sources(struct merging *merging, struct error *error)
{
    struct folder *folder = merging->folder;
    const struct chain *chain = merging->image->chain;
    size_t link = merging->merge->target;

    if (chain == NULL || chain->image_count != merging->merge->dropped_count + 1 ||
        (chain->floor == NULL) != merging->merge->takes_base)
        return fail(error, NSCLONE_FAILED, "the chain of %s has changed meanwhile", merging->target->path);
    for (size_t i = 0; i < chain->image_count; i++, link = parent_of(folder, link)) {
        struct folder_entry *entry = &folder->entries[link];

        if (memcmp(decoder_header(chain->images[i].decoder)->id, entry->contents.identity.id,
                   IMAGE_ID_BYTES) != 0)
            return fail(error, NSCLONE_FAILED, "%s was replaced meanwhile", entry->path);
        if (!merging->merge->takes_base && !scrub_whole(folder, entry, error))
            return false;
    }
    merging->parent = merging->merge->takes_base ? NULL : &folder->entries[link];
    return true;
}

static bool open_sources(struct merging *merging, struct error *error)
{
    const struct folder *folder = merging->folder;
    const struct image_settings settings = {.input.keys = folder->settings.keys,
                                            .view = VIEW_DISK,
                                            .image_count = merging->merge->dropped_count + 1};

    merging->image = image_reader_open(folder->task, merging->target->path, settings, error);
    return merging->image != NULL && check_sources(merging, error);
}

static const struct image_header *oldest_header(const struct merging *merging)
{
    const struct chain *chain = merging->image->chain;

    return decoder_header(chain->images[chain->image_count - 1].decoder);
}

/* It keeps the target's time, by which children know their parent. */
static struct image_header new_header(const struct merging *merging)
{
    const struct folder *folder = merging->folder;
    const struct folder_entry *parent = merging->parent;
    struct image_header header = *merging->image->header;

    header.features = parent != NULL ? FEATURE_PARENT : 0;
    header.is_padded = merging->is_padded;
    header.parent = (struct image_parent){0};
    if (merging->image->chain->fingerprint_key != NULL)
        header.fingerprint_key = *merging->image->chain->fingerprint_key;
    if (parent == NULL)
        return header;
    header.parent.identity = parent->contents.identity;
    header.parent.depth = (uint32_t)chain_length(folder, (size_t)(parent - folder->entries));
    snprintf(header.parent.name, sizeof header.parent.name, "%s", parent->name);
    return header;
}

static bool write_image(struct merging *merging, struct error *error)
{
    const struct folder *folder = merging->folder;
    const struct image_trailer *trailer = decoder_trailer(merging->image->decoder);
    const struct image_writer_settings settings = {
        .level = merging->image->header->level,
        .packed = header_has(oldest_header(merging), FEATURE_PACKED),
        .keys = merging->target->is_encrypted ? folder->settings.keys : NULL,
        .purpose = IMAGE_TO_BUILD_ON,
    };
    struct image_writer *writer = &merging->writer;
    struct disk_summary summary = {trailer->map, trailer->inconsistent, true, {0}};

    memcpy(summary.digest, trailer->digest, DIGEST_BYTES);
    if (merging->parent != NULL || !point_full_name(merging->target->path, settings.packed, merging->path))
        snprintf(merging->path, sizeof merging->path, "%s", merging->target->path);
    merging->lost_extents = allocate(1, sizeof *merging->lost_extents, error);
    if (merging->lost_extents == NULL)
        return false;
    merging->losses.extents = merging->lost_extents;
    image_writer_init(writer, folder->task, merging->path, &merging->losses);

    const bool replaces = strcmp(merging->path, merging->target->path) == 0;
    struct output *output =
        output_to_file(folder->task, merging->path, replaces, 2 * merging->merge->bytes, error);

    if (!image_writer_begin(writer, output, new_header(merging), settings, error))
        return false;

    CLEANUP(stream_closep)
    struct stream *stream =
        image_reader_stream(merging->image, (struct image_stream_settings){.stage = "merging"}, error);

    if (stream == NULL || !writer->sink.write(&writer->sink, stream, error))
        return false;
    return image_writer_finish(writer, &summary, error);
}

/* Reads the new file from its disk. The tables of its ancestors then have to come to the target's digest. A
 * remote folder is spared that, since its tables cannot be downloaded apart from the data. */
static bool check_image_written(const struct merging *merging, struct error *error)
{
    const struct folder *folder = merging->folder;
    const char *path = output_unpublished_path(merging->writer.output);
    const struct image_settings settings = {
        .input = {.keys = folder->settings.keys, .name = "the merged image"},
        .view = VIEW_FILE,
        .parent = merging->parent != NULL ? merging->parent->path : NULL,
    };
    CLEANUP(image_reader_closep)
    struct image_reader *image = image_reader_open(folder->task, path, settings, error);

    if (image == NULL || !check_image(image, NULL, error))
        return false;

    const struct image_identity identity =
        identity_of(image->header, decoder_trailer(image->decoder)->digest);

    if (!identity_is_named(&identity, &merging->target->contents.identity))
        return fail(error, NSCLONE_FAILED, "the merged image differs from %s", merging->target->path);
    if (merging->parent == NULL || folder->is_remote)
        return true;
    return image_reader_merge(image, error) && image_reader_for_each(image, TABLES_ONLY, NULL, NULL, error);
}

/* Root may merge in a folder of another user, who must still be able to read it. */
static void copy_permissions(const struct merging *merging)
{
    const struct stat *old = input_status(merging->image->input);
    const char *path = output_unpublished_path(merging->writer.output);

    if (!merging->folder->is_remote && lchown(path, old->st_uid, old->st_gid) == 0)
        chmod(path, old->st_mode & ACCESSPERMS);
}

/* The target's entry as it will be. */
static struct folder_entry describe_replacement(const struct merging *merging)
{
    const struct image_result *result = &merging->writer.result;
    struct folder_entry entry = *merging->target;

    entry.name = name_last_part(merging->path);
    entry.file.bytes = result->image_bytes;
    entry.checksums = output_checksums(merging->writer.output);
    entry.contents.parent_sequence = merging->parent != NULL ? merging->parent->sequence : 0;
    entry.contents.parent_created_ns = merging->writer.header.parent.identity.created_ns;
    entry.contents.passes = result->contents.passes;
    entry.contents.stored_bytes = result->contents.bytes[EXTENT_DATA];
    return entry;
}

/* A job that reaches a local folder through rclone does not see its lock. */
static bool check_still_there(const struct folder *folder, const struct folder_entry *entry,
                              struct error *error)
{
    struct stored_file now;

    if (entry == NULL || folder->is_remote)
        return true;
    if (!store_find(folder->task, entry->path, &now, error))
        return false;
    if (!is_same_file(now, entry->file))
        return fail(error, NSCLONE_FAILED, "%s has changed meanwhile, so the merge is given up", entry->path);
    return true;
}

/* A full image has a new name, so the incremental that it replaces has to go too. */
static bool publish(struct merging *merging, struct folder_lock *lock, struct error *error)
{
    struct folder *folder = merging->folder;
    struct folder_entry *target = merging->target;
    const struct folder_entry replacement = describe_replacement(merging);
    CLEANUP(freep) char *path = strdup(merging->path);
    bool is_gone = false;

    if (path == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");
    copy_permissions(merging);
    if (!write_back_await(folder, error) || !lock_confirm(lock, error))
        return false;
    if (!check_still_there(folder, target, error) || !check_still_there(folder, merging->parent, error))
        return false;
    if (target->is_encrypted && !health_announce(folder, &replacement, error))
        return false;
    if (!image_writer_publish(&merging->writer, error))
        return false;
    if (strcmp(path, target->path) != 0 && !store_remove(folder->task, target->path, &is_gone, error))
        return false;

    folder_rename_entry(target, TAKE(path));
    target->checksums = replacement.checksums;
    if (!folder_open_new_file(folder, target, error))
        return false;
    if (!target->file.exists || target->access != ENTRY_READ ||
        memcmp(target->contents.identity.id, merging->writer.header.id, IMAGE_ID_BYTES) != 0)
        return fail(error, NSCLONE_FAILED, "%s could not be opened once it was merged", target->path);
    health_note_intact(target);
    return true;
}

static bool write_merged(struct merging *merging, struct error *error)
{
    if (!open_sources(merging, error))
        return false;
    if (write_image(merging, error))
        return true;
    if (may_mean_damage(error))
        scrub_find_damage(merging->folder, merging->merge->target);
    return false;
}

/* The health file and a remote listing know a file by its name and size, so one of those has to change. */
static bool looks_like_target(const struct merging *merging)
{
    return strcmp(merging->path, merging->target->path) == 0 &&
           merging->writer.result.image_bytes == merging->target->file.bytes;
}

bool merge_run(struct folder_lock *lock, const struct merge *merge, struct error *error)
{
    struct folder *folder = lock->folder;
    const struct merging start = {
        .folder = folder, .merge = merge, .target = &folder->entries[merge->target]};
    CLEANUP(end_merging) struct merging merging = start;

    if (!write_merged(&merging, error))
        return false;
    if (looks_like_target(&merging)) {
        end_merging(&merging);
        merging = start;
        merging.is_padded = true;
        if (!write_merged(&merging, error))
            return false;
    }
    write_back_begin(folder);
    return check_image_written(&merging, error) && publish(&merging, lock, error);
}
