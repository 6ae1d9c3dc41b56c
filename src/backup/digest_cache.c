#include "backup/digest_cache.h"

#include "backup/lineage.h"
#include "backup/state_dir.h"
#include "base/newfile.h"
#include "image/point.h"

#include <string.h>

#define DIGESTS_FILE "digests"

static bool lacks_private_key(const struct folder *folder)
{
    return keys_can_encrypt(folder->settings.keys) && !keys_can_decrypt(folder->settings.keys);
}

bool digest_cache_is_wanted(const struct folder *folder)
{
    return folder->is_remote || lacks_private_key(folder);
}

/* A merge changes a point's file, but not its time. Where nothing tells the time, the file must be as it was
 * written. */
static bool is_of_entry(const struct saved_image *image, const struct folder_entry *entry)
{
    if (!point_has_name(entry->name, image->name))
        return false;
    if (entry->contents.is_known)
        return entry->contents.identity.created_ns == image->header.created_ns;
    return entry->file.bytes == image->file_bytes;
}

/* An image that nothing describes is taken to have many passes. */
static size_t count_layers(const struct folder *folder, size_t index)
{
    size_t layers = 0;

    for (size_t left = chain_length(folder, index); left > 0; left--, index = parent_of(folder, index)) {
        const struct entry_contents *contents = &folder->entries[index].contents;

        layers += contents->is_known ? contents->passes : PASSES_MAX;
    }
    return layers;
}

bool digest_cache_open(const struct folder *folder, size_t index, struct parent *parent, struct error *error)
{
    const struct folder_entry *entry = &folder->entries[index];
    char path[PATH_MAX];

    if (!state_path(folder, DIGESTS_FILE, false, path, error))
        return false;

    CLEANUP(saved_digests_closep) struct saved_digests *saved = saved_digests_open(folder->task, path, error);

    if (saved == NULL)
        return false;
    if (!is_of_entry(saved_digests_image(saved), entry))
        return fail(error, NSCLONE_FAILED, "the digests in %s are not those of %s", path, entry->name);
    parent_take_saved(parent, TAKE(saved), entry->path, folder->settings.keys);
    parent->image_count = chain_length(folder, index);
    parent->layer_count = count_layers(folder, index);
    return true;
}

/* The old digests are of no use any more, and a killed run may have left a part of new ones. */
static void make_room(const struct folder *folder, const char *path)
{
    CLEANUP(listing_close) struct listing listing = {0};
    char directory[PATH_MAX];
    char leftover[PATH_MAX];
    struct error ignored;

    unlink(path);
    name_folder(path, directory);
    if (!store_list(folder->task, directory, &listing, &ignored))
        return;
    for (size_t i = 0; i < listing.count; i++) {
        if (strstr(listing.files[i].name, DIGESTS_FILE TEMPORARY_INFIX) != NULL &&
            name_within(directory, listing.files[i].name, leftover))
            unlink(leftover);
    }
}

void digest_cache_save(const struct folder *folder, const struct saved_image *image, struct disk_digest *disk)
{
    char path[PATH_MAX];
    struct error error;

    if (state_path(folder, DIGESTS_FILE, true, path, &error)) {
        make_room(folder, path);
        if (saved_digests_write(folder->task, path, image, disk, &error))
            return;
    }
    task_note(folder->task, NSCLONE_NOTE_WARNING, "%s; so the next backup %s", error.message,
              lacks_private_key(folder) ? "will be a full one" : "has to download its parent");
}
