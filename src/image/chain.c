#include "image/chain.h"

#include "base/text.h"
#include "image/point.h"
#include "store/names.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define READ_AHEAD_BYTES (8 * MIB) /* for all the incrementals of a chain together */

DEFINE_CLEANUP(chain_close, struct chain)

static struct image_layer *new_layer(struct chain *chain, const struct chain_image *image, uint32_t pass,
                                     struct error *error)
{
    struct image_layer *layer = allocate(1, sizeof *layer, error);

    if (layer != NULL) {
        layer->input = image->input;
        layer->header = decoder_header(image->decoder);
        layer->trailer = decoder_trailer(image->decoder);
        layer->pass = pass;
        layer->frame = &chain->frame;
        layer->doubtful = &chain->doubtful;
        layer->has_fingerprints =
            chain->fingerprint_key != NULL && header_has(layer->header, FEATURE_FINGERPRINTS) &&
            memcmp(&layer->header->fingerprint_key, chain->fingerprint_key, sizeof *chain->fingerprint_key) ==
                0;
    }
    return layer;
}

/* Only a live image's end shows that no pass is missing. Without it, the whole disk is in doubt. */
static bool count_passes(struct chain *chain, const struct chain_image *image, uint32_t *passes,
                         struct error *error)
{
    const struct image_trailer *trailer = decoder_trailer(image->decoder);
    const struct image_header *header = decoder_header(image->decoder);

    *passes = trailer != NULL ? trailer->passes : 1;
    if (trailer == NULL && !input_is_salvaged(image->input))
        return fail(error, NSCLONE_REFUSED,
                    "%s cannot be read out of order, which this needs; save it to a file%s",
                    input_name(image->input), header->parent.depth != 0 ? " beside its parent" : "");
    if (trailer != NULL || !header_has(header, FEATURE_PASSES))
        return true;

    CLEANUP(freep) struct image_layer *layer = new_layer(chain, image, 0, error);
    const struct listed_extent whole_disk = {0, header->disk.size_bytes, EXTENT_UNREADABLE};
    bool has_all = false;

    if (layer == NULL || !layer_count_passes(layer, passes, &has_all, error))
        return false;
    if (has_all)
        return true;
    return extent_list_add(&chain->doubtful, whole_disk, error);
}

static void add_totals(struct chain *chain, const struct image_trailer *trailer)
{
    for (size_t kind = 0; kind < EXTENT_KINDS; kind++)
        chain->totals.bytes[kind] = min_u64(
            chain->totals.bytes[kind] + min_u64(trailer->bytes[kind], DISK_BYTES_MAX), DISK_BYTES_MAX);
    chain->totals.data_extents += trailer->data_extents;
}

static bool add_layers(struct chain *chain, const struct chain_image *image, struct error *error)
{
    const struct image_header *header = decoder_header(image->decoder);
    uint32_t passes = 0;

    if (chain->fingerprint_key == NULL && header_has(header, FEATURE_FINGERPRINTS))
        chain->fingerprint_key = &header->fingerprint_key;
    chain->may_have_patches |= header_allows_patches(header);
    if (!count_passes(chain, image, &passes, error))
        return false;
    if (chain->layer_count + passes > CHAIN_LAYERS_MAX)
        return format_damaged(error, input_name(image->input), 0, "its chain has too many passes");
    if (header->parent.depth != 0)
        input_limit_read_ahead(
            image->input, READ_AHEAD_BYTES / max_u64(decoder_header(chain->images[0].decoder)->parent.depth,
                                                     chain->image_count));
    if (decoder_trailer(image->decoder) != NULL)
        add_totals(chain, decoder_trailer(image->decoder));

    while (passes-- > 0) {
        struct image_layer *layer = new_layer(chain, image, passes, error);

        if (layer == NULL)
            return false;
        if (chain->layer_count > 0)
            chain->layers[chain->layer_count - 1]->below_bytes = layer->header->disk.size_bytes;
        chain->layers[chain->layer_count++] = layer;
    }
    return true;
}

static struct input *open_beside(struct chain *chain, struct task *task, const char *sibling,
                                 const char *name, struct input_settings settings, struct error *error)
{
    char path[PATH_MAX];

    if (!name_beside(sibling, name, path)) {
        error_set(error, NSCLONE_REFUSED, "the name of the parent of %s is too long", sibling);
        return NULL;
    }
    if (!point_prefer_full(task, path, &chain->siblings, error))
        return NULL;
    return point_open(task, path, settings, error);
}

static struct input *find_parent(struct chain *chain, struct task *task, const struct chain_image *child,
                                 struct input_settings settings, struct error *error)
{
    const char *name = decoder_header(child->decoder)->parent.name;
    const char *path = input_path(child->input);
    const bool is_stdin = strcmp(path, "-") == 0;
    struct input *input = NULL;
    char real[PATH_MAX];

    /* The name comes from the image, so it must not lead out of the folder. */
    if (name[0] == '\0' || strchr(name, '/') != NULL || strcmp(name, ".") == 0 || strcmp(name, "..") == 0) {
        format_damaged(error, input_name(child->input), 0,
                       "its parent's name is not that of a file beside it");
        return NULL;
    }
    error->errnum = ENOENT;
    if (!is_stdin)
        input = open_beside(chain, task, path, name, settings, error);
    if (input == NULL && error->errnum == ENOENT && !name_is_remote(path) &&
        realpath(is_stdin ? "/dev/stdin" : path, real) != NULL)
        input = open_beside(chain, task, real, name, settings, error);
    if (input == NULL && error->errnum == ENOENT)
        error_set(
            error, NSCLONE_REFUSED,
            "%s needs its parent %s, which is missing; put it beside the image, or point to it with --parent",
            input_name(child->input), name);
    else if (input == NULL)
        error_append(error, " (it is the parent of %s)", input_name(child->input));
    return input;
}

/* In a salvage, the image's digest may be lost with its trailer. */
static bool is_parent_of(const struct chain_image *image, const struct image_header *child)
{
    const struct image_header *header = decoder_header(image->decoder);
    const struct image_trailer *trailer = decoder_trailer(image->decoder);
    const struct image_identity *named = &child->parent.identity;
    const struct image_identity found =
        identity_of(header, trailer != NULL ? trailer->digest : named->digest);

    return identity_is_named(&found, named) && can_share_leaves(&header->disk, &child->disk) &&
           (child->version >= FORMAT_PAGES || header->parent.depth + 1 == child->parent.depth);
}

static bool add_parent(struct chain *chain, struct task *task, const struct keys *keys, const char *given,
                       struct error *error)
{
    const struct chain_image *child = &chain->images[chain->image_count - 1];
    const struct image_header *child_header = decoder_header(child->decoder);
    struct chain_image *image = &chain->images[chain->image_count++];
    const bool salvage = input_is_salvaged(child->input);
    /* A parent is read out of order. A salvage can save a pipe first, but only one that the user has named is
     * sure to end. */
    const struct input_settings settings = {
        .keys = keys, .salvage = salvage, .only_file = given == NULL || !salvage};

    image->input = given != NULL ? input_open(task, given, settings, error)
                                 : find_parent(chain, task, child, settings, error);
    if (image->input == NULL && given == NULL)
        return false;
    if (image->input != NULL)
        image->decoder = decoder_new(image->input, error);
    if (image->decoder == NULL) {
        error_append(error, " (it is the parent of %s)", input_name(child->input));
        return false;
    }
    if (!is_parent_of(image, child_header))
        return fail(error, NSCLONE_DAMAGED,
                    "%s is not the parent of %s, which was made from another image named %s, with the id %s",
                    input_path(image->input), input_name(child->input), child_header->parent.name,
                    text_hex(child_header->parent.identity.id, IMAGE_ID_BYTES).s);
    return add_layers(chain, image, error);
}

static bool add_floor(struct chain *chain, struct error *error)
{
    chain->floor = new_layer(chain, chain->images, 0, error);
    if (chain->floor == NULL)
        return false;
    batch_append(&chain->floor->table, EXTENT_UNCHANGED, chain->floor->header->disk.size_bytes);
    return true;
}

static bool add_ancestors(struct chain *chain, struct task *task, struct chain_settings settings,
                          struct error *error)
{
    while (header_has(decoder_header(chain->images[chain->image_count - 1].decoder), FEATURE_PARENT)) {
        if (chain->image_count == settings.image_count)
            return add_floor(chain, error);
        if (chain->image_count == CHAIN_IMAGES_MAX)
            return format_damaged(error, input_name(chain->images[0].input), 0, "it has too many ancestors");
        if (!add_parent(chain, task, settings.keys, chain->image_count == 1 ? settings.parent : NULL, error))
            return false;
    }
    return true;
}

struct chain *chain_open(struct task *task, struct input *input, struct decoder *decoder,
                         struct chain_settings settings, struct error *error)
{
    CLEANUP(chain_closep) struct chain *chain = allocate(1, sizeof *chain, error);

    if (chain == NULL)
        return NULL;
    chain->images = allocate(CHAIN_IMAGES_MAX, sizeof *chain->images, error);
    if (chain->images == NULL)
        return NULL;
    chain->images[chain->image_count++] = (struct chain_image){.input = input, .decoder = decoder};
    if (add_layers(chain, chain->images, error) && add_ancestors(chain, task, settings, error))
        return TAKE(chain);
    if (error->status != NSCLONE_FAILED && chain_was_replaced(chain))
        error->cause = CAUSE_REPLACED;
    return NULL;
}

void chain_close(struct chain *chain)
{
    if (chain == NULL)
        return;
    for (size_t i = 1; i < chain->image_count; i++) {
        decoder_free(chain->images[i].decoder);
        input_close(chain->images[i].input);
    }
    for (size_t i = 0; i < chain->layer_count; i++)
        free(chain->layers[i]);
    free(chain->floor);
    listing_close(&chain->siblings);
    frame_close(&chain->frame);
    extent_list_close(&chain->doubtful);
    free(chain->images);
    free(chain);
}

/* Where an extent stops leaving whole units unchanged, seen from the unit that begins at `start`. */
static uint64_t unchanged_end(const struct image_layer *layer, uint64_t start, uint64_t unit_bytes)
{
    const struct extent *extent = layer_extent_at(layer, start);

    if (extent->kind != EXTENT_UNCHANGED)
        return start;
    return extent->end == layer->header->disk.size_bytes ? extent->end : align_down(extent->end, unit_bytes);
}

static struct image_layer *report_gap(const struct image_layer *layer, struct error *error)
{
    format_damaged(error, input_name(layer->input), layer->table.image_position,
                   "it leaves unchanged what its parent lacks");
    return NULL;
}

struct image_layer *chain_resolve(struct chain *chain, uint64_t start, uint64_t unit_bytes, uint64_t *end,
                                  struct error *error)
{
    const struct image_layer *above = chain->layers[0];

    assert(start % unit_bytes == 0);
    *end = above->header->disk.size_bytes;
    for (size_t i = 0; i < chain->layer_count; above = chain->layers[i++]) {
        struct image_layer *layer = chain->layers[i];

        if (layer->header->disk.size_bytes < *end)
            return report_gap(above, error);
        if (!layer_reach(layer, align_down(start, LEAF_BYTES), error))
            return NULL;

        const uint64_t unchanged = unchanged_end(layer, start, unit_bytes);

        *end = min_u64(*end, unchanged > start ? unchanged : layer->table.range.end);
        if (unchanged == start)
            return layer;
    }
    return chain->floor != NULL ? chain->floor : report_gap(above, error);
}

bool chain_extent_at(struct chain *chain, uint64_t offset, struct extent *extent, struct error *error)
{
    const uint64_t leaf = align_down(offset, LEAF_BYTES);
    uint64_t end = 0;
    const struct image_layer *layer = chain_resolve(chain, leaf, LEAF_BYTES, &end, error);

    if (layer == NULL)
        return false;
    *extent = *layer_extent_at(layer, offset);
    extent->start = offset;
    extent->end = min_u64(extent->end, end);
    if (extent->kind == EXTENT_UNCHANGED)
        *extent = (struct extent){offset, min_u64(extent->end, leaf + LEAF_BYTES), EXTENT_DATA, 0};
    return true;
}

bool chain_includes(const struct chain *chain, const struct stat *file)
{
    for (size_t i = 0; i < chain->image_count; i++) {
        const struct stat *status = input_status(chain->images[i].input);

        if (status->st_dev == file->st_dev && status->st_ino == file->st_ino)
            return true;
    }
    return false;
}

bool chain_may_include(const struct chain *chain, const char *name, struct stored_file file)
{
    for (size_t i = 0; i < chain->image_count; i++) {
        const struct input *input = chain->images[i].input;

        if (strcmp(name_last_part(input_path(input)), name_last_part(name)) == 0 &&
            is_same_file(input_file(input), file))
            return true;
    }
    return false;
}

bool chain_was_replaced(const struct chain *chain)
{
    for (size_t i = 0; i < chain->image_count; i++) {
        if (chain->images[i].input != NULL && input_was_replaced(chain->images[i].input))
            return true;
    }
    return false;
}
