#include "image/layer.h"

#include "base/crc32c.h"
#include "image/index.h"
#include "image/record.h"
#include "image/record_frames.h"
#include "image/record_reader.h"

#include <assert.h>
#include <string.h>

#define NEAR_BYTES (16 * MIB) /* on the disk; a record further ahead is looked up in the index */

static struct record_reader reader_of(const struct image_layer *layer)
{
    return (struct record_reader){layer->input, layer->header, layer->frame, NULL};
}

/* The input must be just past the table. */
static void locate_frames(struct image_layer *layer)
{
    layer->end_position = record_frames_locate(&layer->table, header_has(layer->header, FEATURE_PACKED),
                                               input_position(layer->input), layer->positions);
}

/* Moves the input to `position`, and then past any index nodes that lie there. */
static bool seek_past_index_nodes(struct image_layer *layer, uint64_t position, struct error *error)
{
    bool is_node = false;

    input_seek(layer->input, position);
    do {
        if (!frame_is_next(layer->input, TAG_INDEX, &is_node, error))
            return false;
        if (is_node && !frame_read(layer->frame, layer->input, TAG_INDEX, error))
            return false;
    } while (is_node);
    return true;
}

static bool read_table(struct image_layer *layer, uint64_t position, struct error *error)
{
    if (!seek_past_index_nodes(layer, position, error) ||
        !record_read_table(reader_of(layer), input_position(layer->input), &layer->table, error))
        return false;
    locate_frames(layer);
    return true;
}

static bool covers(const struct image_layer *layer, uint64_t offset)
{
    return layer->table.range.start <= offset && offset < layer->table.range.end &&
           layer->table.pass == layer->pass;
}

static bool walk_to_table(struct image_layer *layer, uint64_t offset, struct error *error)
{
    const struct range *range = &layer->table.range;

    for (uint64_t reached = 0; reached < range->end && range->end <= offset;) {
        reached = range->end;
        if (!read_table(layer, layer->end_position, error))
            return false;
    }
    return true;
}

/* A record a little ahead is reached through the records in between, which is faster than through the index.
 * If one of those is damaged, the index leads past it. */
static bool seek_table(struct image_layer *layer, uint64_t offset, struct error *error)
{
    const uint64_t reached = layer->table.range.end;
    uint64_t position = 0;

    memcpy(layer->frame->id, layer->header->id, IMAGE_ID_BYTES);
    if (reached != 0 && reached <= offset && offset - reached <= NEAR_BYTES) {
        if (walk_to_table(layer, offset, error))
            return true;
        if (error->status != NSCLONE_DAMAGED)
            return false;
    }
    if (!index_look_up(layer->frame, layer->input, layer->trailer, layer->pass, offset, &position, error))
        return false;
    return read_table(layer, position, error);
}

/* Reads the next intact table: the one at the end of the current record, or else the first that a search from
 * the current table finds. The table's range is empty if there is none. */
static bool find_table(struct image_layer *layer, struct error *error)
{
    const uint64_t size = input_size(layer->input);
    uint64_t position = 0;

    memcpy(layer->frame->id, layer->header->id, IMAGE_ID_BYTES);
    layer->frame->ignores_position = true;

    bool found = read_table(layer, layer->end_position, error);

    while (!found) {
        if (error->status != NSCLONE_DAMAGED ||
            !frame_find(layer->frame, layer->input, TAG_RECORD, (struct range){layer->search_position, size},
                        &position, error))
            return false;
        layer->search_position = position + 1;
        if (position == size) {
            layer->end_position = size;
            batch_reset(&layer->table, 0);
            return true;
        }
        found = record_take_table(reader_of(layer), position, &layer->table, error);
        if (found)
            locate_frames(layer);
    }
    layer->search_position = layer->table.image_position + 1;
    return true;
}

/* Makes up a table for a range whose records are lost. */
static bool bridge_gap(struct image_layer *layer, struct range gap, struct error *error)
{
    const uint64_t covered = layer->below_bytes >= gap.end
                                 ? gap.end
                                 : max_u64(align_down(layer->below_bytes, LEAF_BYTES), gap.start);

    batch_reset(&layer->table, gap.start);
    layer->table.pass = layer->pass;
    batch_append(&layer->table, EXTENT_UNCHANGED, covered);
    batch_append(&layer->table, EXTENT_UNREADABLE, gap.end);
    if (covered == gap.start)
        return true;
    layer->bridged = (struct range){gap.start, covered};
    return extent_list_add(layer->doubtful, (struct listed_extent){gap.start, covered, EXTENT_UNREADABLE},
                           error);
}

static bool salvage_table(struct image_layer *layer, uint64_t offset, struct error *error)
{
    const struct batch *table = &layer->table;

    do {
        if (!find_table(layer, error))
            return false;
    } while (table->range.end != 0 &&
             (table->pass < layer->pass || (table->pass == layer->pass && table->range.end <= offset)));
    if (covers(layer, offset))
        return true;

    const bool pass_continues = table->range.end != 0 && table->pass == layer->pass;

    if (pass_continues)
        layer->end_position = table->image_position;
    return bridge_gap(
        layer, (struct range){offset, pass_continues ? table->range.start : layer->header->disk.size_bytes},
        error);
}

bool layer_count_passes(struct image_layer *layer, uint32_t *passes, bool *has_all, struct error *error)
{
    uint64_t end = 0;

    *passes = 1;
    for (;;) {
        if (!find_table(layer, error))
            return false;
        if (layer->table.range.end == 0)
            break;
        *passes = (uint32_t)max_u64(*passes, layer->table.pass + 1);
        end = layer->end_position;
    }
    layer->frame->ignores_position = false;
    *has_all = false;
    if (end != 0 && seek_past_index_nodes(layer, end, error))
        *has_all = frame_read(layer->frame, layer->input, TAG_SPARE_HEADER, error);
    return true;
}

static bool add_frame_to_crc(const struct image_layer *layer, size_t frame, uint32_t *crc,
                             struct error *error)
{
    uint8_t buffer[LEAF_BYTES];

    input_seek(layer->input, layer->positions[frame]);
    for (size_t left = record_frame_bytes(&layer->table, frame), piece = 0; left > 0; left -= piece) {
        piece = min_u64(left, sizeof buffer);
        if (!input_read(layer->input, buffer, piece, error))
            return false;
        *crc = crc32c_extend(*crc, buffer, piece);
    }
    return true;
}

bool layer_check_record(struct image_layer *layer, bool *is_intact, struct error *error)
{
    if (layer->checked_position != layer->table.image_position) {
        uint32_t crc = 0;
        bool is_whole = true;

        for (size_t frame = 0; is_whole && frame <= layer->table.frame_count; frame++)
            is_whole = add_frame_to_crc(layer, frame, &crc, error);
        if (!is_whole && error->status != NSCLONE_DAMAGED)
            return false;
        layer->checked_position = layer->table.image_position;
        layer->is_checked_intact = is_whole && crc == layer->table.coded_crc;
    }
    *is_intact = layer->is_checked_intact;
    return true;
}

bool layer_reach(struct image_layer *layer, uint64_t offset, struct error *error)
{
    if (covers(layer, offset))
        return true;
    if (input_is_salvaged(layer->input))
        return salvage_table(layer, offset, error);

    if (seek_table(layer, offset, error)) {
        if (covers(layer, offset))
            return true;
        format_damaged(error, input_name(layer->input), layer->table.image_position,
                       "a record is not where it belongs");
    }
    batch_reset(&layer->table, 0);
    return false;
}

const struct extent *layer_extent_at(const struct image_layer *layer, uint64_t offset)
{
    assert(covers(layer, offset));
    return &layer->table.extents[batch_extent_at(&layer->table, offset)];
}
