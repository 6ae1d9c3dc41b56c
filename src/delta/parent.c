#include "delta/parent.h"

#include "store/names.h"

#include <string.h>

static void describe(struct parent *parent, const char *path, const struct keys *keys,
                     const struct image_header *header, const uint8_t digest[DIGEST_BYTES])
{
    parent->is_open = true;
    snprintf(parent->path, sizeof parent->path, "%s", path);
    parent->keys = keys;
    parent->header = *header;
    parent->identity = identity_of(header, digest);
}

bool parent_open(struct parent *parent, struct task *task, const char *path, const struct keys *keys,
                 struct error *error)
{
    if (strcmp(path, "-") == 0)
        return fail(error, NSCLONE_USAGE, "the parent must be a file");

    struct image_reader *image =
        image_reader_open(task, path, (struct image_settings){.input.keys = keys, .view = VIEW_FILE}, error);

    parent->image = image;
    if (image == NULL && error->cause == CAUSE_NO_KEY)
        error_append(error, " (an incremental has to read its parent's digests)");
    if (image == NULL || !image_reader_merge(image, error))
        return false;

    const struct fingerprint_key *key = image->chain->fingerprint_key;

    describe(parent, input_path(image->input), keys, image->header, decoder_trailer(image->decoder)->digest);
    parent->header.fingerprint_key = key != NULL ? *key : (struct fingerprint_key){0};
    parent->is_encrypted = input_is_encrypted(image->input);
    parent->image_count = image->chain->image_count;
    parent->layer_count = image->chain->layer_count;
    return true;
}

void parent_take_saved(struct parent *parent, struct saved_digests *saved, const char *path,
                       const struct keys *keys)
{
    const struct saved_image *image = saved_digests_image(saved);

    describe(parent, path, keys, &image->header, image->digest);
    parent->saved = saved;
    parent->is_encrypted = image->header.recipients_sum != 0;
}

bool parent_link(const struct parent *parent, struct image_header *header, struct error *error)
{
    const char *path = parent->path;

    if (parent->is_encrypted && !keys_can_encrypt(parent->keys))
        return fail(error, NSCLONE_REFUSED,
                    "%s is encrypted, and its child would be in the clear; give --recipient too", path);
    if (!can_share_leaves(&parent->header.disk, &header->disk))
        return fail(error, NSCLONE_REFUSED, "%s cannot be the parent: it has %s, not %s", path,
                    disk_format_text(&parent->header.disk).s, disk_format_text(&header->disk).s);
    if (parent->image_count >= CHAIN_IMAGES_MAX || parent->layer_count + PASSES_MAX > CHAIN_LAYERS_MAX)
        return fail(error, NSCLONE_REFUSED,
                    "the chain of %s is as long as one can be; make a full image, or flatten it", path);

    header->features |= FEATURE_PARENT;
    header->parent.depth = (uint32_t)parent->image_count;
    header->parent.identity = parent->identity;
    header->fingerprint_key = parent->header.fingerprint_key;
    snprintf(header->parent.name, sizeof header->parent.name, "%.255s", name_last_part(path));
    return true;
}

bool parent_has_other_keys(const struct parent *parent)
{
    const uint64_t recipients_sum = parent->header.recipients_sum;

    return parent->is_encrypted && recipients_sum != 0 && recipients_sum != keys_sum_recipients(parent->keys);
}

static bool find_fingerprints(void *pages, uint32_t thread, struct leaf *old, size_t count,
                              struct error *error)
{
    return parent_pages_fingerprint(pages, thread, old, count, error);
}

bool parent_start_baseline(struct parent *parent, const struct fingerprint_key *key, struct error *error)
{
    if (parent->saved != NULL) {
        baseline_start_from(&parent->baseline, saved_digests_leaves(parent->saved));
        return true;
    }
    parent->pages = parent_pages_new(parent->image, key, error);
    if (parent->pages == NULL)
        return false;
    parent->baseline.leaves.fingerprint_finder =
        (struct fingerprint_finder){find_fingerprints, parent->pages};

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
    saved_digests_close(parent->saved);
    *parent = (struct parent){0};
}
