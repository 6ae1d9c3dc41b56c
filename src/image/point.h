/* A backup is a *point*: the disk at one moment. Its image is an incremental at first. Merged with all its
 * ancestors, it becomes a full image, and gets the name of one. Its children still know it by the old name.
 */
#pragma once

#include "image/input.h"
#include "store/listing.h"

#include <limits.h>

/* The name that the incremental `name` has as a full image. False if it is not named as a backup is. */
bool point_full_name(const char *name, bool is_packed, char full[PATH_MAX]);

/* Whether the image `name` is the point that a child knows as `known`. */
bool point_has_name(const char *name, const char *known);

/* Changes the path of a parent to that of its full image, if there is one. A copy of a folder may still have
 * the incremental too, whose chain is longer. `siblings` starts zeroed, and keeps a remote folder's listing
 * for the next call. */
bool point_prefer_full(struct task *task, char path[PATH_MAX], struct listing *siblings,
                       struct error *error) MUST_CHECK;

/* As input_open, but if an incremental is missing, opens the full image that it has become. A missing file
 * gives an `errnum` of ENOENT. */
struct input *point_open(struct task *task, const char *path, struct input_settings settings,
                         struct error *error) MUST_CHECK;
