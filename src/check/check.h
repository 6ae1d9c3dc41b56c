/* Checks an image by expanding all of its data. */
#pragma once

#include "stream/extents.h"
#include "stream/image_reader.h"

/* Adds the unreadable extents to `losses`, unless that is NULL. */
bool check_image(struct image_reader *image, struct losses *losses, struct error *error) MUST_CHECK;

/* Checks one file, without its ancestors. `content` is CONTENT_DATA, or CONTENT_CHECKSUMS if the data will be
 * expanded in another way. */
bool check_file(struct task *task, const char *path, const struct keys *keys, enum image_content content,
                struct error *error) MUST_CHECK;
