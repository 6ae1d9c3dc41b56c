#include "delta/parent.h"

#include "base/container_of.h"

#include <string.h>

bool parent_open(struct parent *parent, struct task *task, const char *path, const struct keys *keys,
                 struct error *error)
{
    if (strcmp(path, "-") == 0)
        return fail(error, NSCLONE_USAGE, "the parent must be a file");
    parent->image =
        image_reader_open(task, path, (struct image_settings){.input.keys = keys, .view = VIEW_FILE}, error);
    if (parent->image != NULL)
        return image_reader_merge(parent->image, error);
    if (error->cause == CAUSE_NO_KEY)
        error_append(error, " (an incremental has to read its parent's digests)");
    return false;
}

bool parent_link(const struct parent *parent, struct image_header *header, struct error *error)
{
    const struct image_reader *image = parent->image;
    const char *path = input_path(image->input);
    const char *slash = strrchr(path, '/');

    if (input_is_encrypted(image->input) && !keys_can_encrypt(image->settings.input.keys))
        return fail(error, NSCLONE_REFUSED,
                    "%s is encrypted, and its child would be in the clear; give --recipient too", path);
    if (!can_share_leaves(&image->header->disk, &header->disk))
        return fail(error, NSCLONE_REFUSED, "%s cannot be the parent: it has %s, not %s", path,
                    disk_format_text(&image->header->disk).s, disk_format_text(&header->disk).s);
    if (image->chain->image_count == CHAIN_IMAGES_MAX ||
        image->chain->layer_count + PASSES_MAX > CHAIN_LAYERS_MAX)
        return fail(error, NSCLONE_REFUSED,
                    "the chain of %s is as long as one can be; make a full image, or flatten it", path);

    header->features |= FEATURE_PARENT;
    header->parent.depth = (uint32_t)image->chain->image_count;
    header->parent.identity = identity_of(image->header, decoder_trailer(image->decoder)->digest);
    if (image->chain->fingerprint_key != NULL)
        header->fingerprint_key = *image->chain->fingerprint_key;

    snprintf(header->parent.name, sizeof header->parent.name, "%s", slash != NULL ? slash + 1 : path);
    return true;
}

bool parent_has_other_keys(const struct parent *parent)
{
    const struct image_reader *image = parent->image;
    const uint64_t recipients_sum = image->header->recipients_sum;

    return input_is_encrypted(image->input) && recipients_sum != 0 &&
           recipients_sum != keys_sum_recipients(image->settings.input.keys);
}

static bool find_fingerprints(struct leaf_iterator *leaves, uint32_t thread, struct leaf *old, size_t count,
                              struct error *error)
{
    return parent_pages_fingerprint(container_of(leaves, struct parent, baseline.leaves)->pages, thread, old,
                                    count, error);
}

bool parent_start_baseline(struct parent *parent, const struct fingerprint_key *key, struct error *error)
{
    parent->pages = parent_pages_new(parent->image, key, error);
    if (parent->pages == NULL)
        return false;
    parent->baseline.leaves.find_fingerprints = find_fingerprints;

    struct stream *tables = image_reader_stream(parent->image, TABLES_ONLY, error);

    if (tables == NULL)
        return false;
    return baseline_start(&parent->baseline, tables, error);
}

void parent_close(struct parent *parent)
{
    baseline_close(&parent->baseline);
    parent_pages_free(parent->pages);
    image_reader_close(parent->image);
    *parent = (struct parent){0};
}
