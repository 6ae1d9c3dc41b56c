/* The partition of an image that --partition names. */
#pragma once

#include "stream/image_reader.h"

/* Gives its place on the image's disk, or refuses. No stream of the image may have been opened. */
bool partition_choose(struct image_reader *image, uint32_t number, bool drops_metadata, struct range *range,
                      struct error *error) MUST_CHECK;
