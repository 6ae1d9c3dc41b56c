/* What reading has shown of a folder's images is kept in a text file in the folder, so that it travels with
 * any copy. docs/backups.md describes the file. If it is lost, the images are read again. Without a key,
 * encrypted ones are then taken as good. */
#pragma once

#include "backup/health.h"

/* For a listed folder: finds and opens its images, as folder_open_images does, and applies the file to them.
 * A line that makes no sense is skipped. */
bool health_read_folder(struct folder *folder, bool thorough, struct error *error) MUST_CHECK;

/* Writes what has been noted. A failure is only a warning, and a dry run writes nothing. */
void health_save(struct folder *folder);

/* Before an encrypted image is replaced: adds the lines of its replacement, and keeps its own. Whoever lacks
 * the key then knows either file by its size. */
bool health_announce(struct folder *folder, const struct folder_entry *replacement,
                     struct error *error) MUST_CHECK;
