#include "image/record_reader.h"

#include "image/record.h"
#include "image/record_frames.h"

#include <string.h>

bool record_take_table(struct record_reader reader, uint64_t position, struct batch *table,
                       struct error *error)
{
    const char *problem =
        record_decode(reader.frame->content, reader.frame->content_bytes, reader.header, table);

    if (problem != NULL)
        return format_damaged(error, input_name(reader.input), position, problem);
    table->image_position = position;
    return true;
}

bool record_read_table(struct record_reader reader, uint64_t position, struct batch *table,
                       struct error *error)
{
    input_seek(reader.input, position);
    if (!frame_read(reader.frame, reader.input, TAG_RECORD, error))
        return false;
    return record_take_table(reader, position, table, error);
}

static bool read_data(void *context, uint8_t *coded, size_t bytes, struct error *error)
{
    const struct record_reader *reader = context;

    return input_read_deferred(reader->input, coded, bytes, reader->copies, error);
}

static bool expect_zeros(void *context, const uint8_t *expected, size_t bytes, struct error *error)
{
    const struct record_reader *reader = context;
    const uint64_t position = input_position(reader->input);

    if (!input_read(reader->input, reader->frame->content, bytes, error))
        return false;
    if (memcmp(reader->frame->content, expected, bytes) != 0)
        return format_damaged(error, input_name(reader->input), position,
                              "a frame of zeros is not what it should be");
    return true;
}

bool record_read_frames(struct record_reader reader, struct batch *batch, struct error *error)
{
    return record_frames_walk(batch, header_has(reader.header, FEATURE_PACKED),
                              (struct frame_visitor){&reader, read_data, expect_zeros}, error);
}

bool record_skip_frames(struct record_reader reader, const struct batch *table, struct error *error)
{
    const uint64_t zero_bytes = record_zero_frame_bytes(table, header_has(reader.header, FEATURE_PACKED));

    return input_read(reader.input, NULL, batch_coded_bytes(table) + zero_bytes, error);
}

bool record_read_zstd_at(struct input *input, const struct batch *table, const uint64_t *positions,
                         size_t index, uint8_t *coded, struct deferred_copies *copies, struct error *error)
{
    const uint32_t bytes = record_zstd_bytes(table, index);

    input_seek(input, positions[index] + record_frame_bytes(table, index) - bytes);
    return input_read_deferred(input, coded, bytes, copies, error);
}
