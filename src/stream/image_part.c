#include "stream/image_part.h"

#include "stream/filters.h"
#include "stream/slice.h"

struct stream *image_stream_around(struct image_reader *image, struct image_stream_settings settings,
                                   struct range part, struct range *given, struct error *error)
{
    const uint64_t size = image->header->disk.size_bytes;

    *given = (struct range){0, size};
    if (image_reader_can_seek(image)) {
        if (!image_reader_merge(image, error))
            return NULL;
        *given =
            (struct range){align_down(part.start, LEAF_BYTES), min_u64(align_up(part.end, LEAF_BYTES), size)};
        settings.leaves = *given;
    }
    return image_reader_stream(image, settings, error);
}

struct stream *image_part_stream(struct image_reader *image, struct image_stream_settings settings,
                                 struct range part, struct error *error)
{
    struct range given;
    CLEANUP(stream_closep) struct stream *stream = image_stream_around(image, settings, part, &given, error);

    if (stream == NULL)
        return NULL;

    const struct range within = {part.start - given.start, part.end - given.start};
    const struct cut cut = {within.end, given.end - given.start, within.end};

    if (within.start != 0 || !image_reader_can_seek(image))
        return slice_open(TAKE(stream), within, error);
    if (!filter_cut(stream, cut, error))
        return NULL;
    return TAKE(stream);
}
