/* Streams of a part of an image's disk. Of a file, they read only the records that hold the part. A pipe is
 * read to its end, and must come in one pass. Otherwise these work as image_reader_stream does. */
#pragma once

#include "stream/image_reader.h"

/* The range, such as a partition, as a disk of its own. Any metadata must be dropped. */
struct stream *image_part_stream(struct image_reader *image, struct image_stream_settings settings,
                                 struct range part, struct error *error) MUST_CHECK;

/* At least the range: the leaves that hold it, or all of a pipe. Sets *given to what the stream covers. */
struct stream *image_stream_around(struct image_reader *image, struct image_stream_settings settings,
                                   struct range part, struct range *given, struct error *error) MUST_CHECK;
