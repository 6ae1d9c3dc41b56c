/* Reads a remote file at any position, without a local copy of it.
 *
 * Starting rclone takes long, and merging a chain reads each of its layers in order, with small steps back.
 * So a download has a *cursor* for each place at which it is being read. A cursor fetches ahead, and keeps
 * its latest bytes in a temporary file. For one thread at a time. */
#pragma once

#include "base/task.h"
#include "store/listing.h"

struct download;

/* `name` is what errors call the file, and must outlive the download. Sets *file. */
struct download *download_open(struct task *task, const char *path, const char *name,
                               struct stored_file *file, struct error *error) MUST_CHECK;
/* Accepts NULL. */
void download_close(struct download *download);

/* The bytes must lie within the file. */
bool download_read(struct download *download, uint64_t position, uint8_t *into, size_t bytes,
                   struct error *error) MUST_CHECK;
