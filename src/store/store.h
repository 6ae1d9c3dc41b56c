/* Files and folders by name, whether they are local or remote. Images are read and written through
 * image/input.h and image/output.h, which take the same names. */
#pragma once

#include "base/task.h"
#include "base/units.h"
#include "store/listing.h"
#include "store/names.h"

#include <sys/stat.h>

/* A folder that is missing is no error. */
bool store_list(struct task *task, const char *folder, struct listing *listing,
                struct error *error) MUST_CHECK;

/* Looks for a file, or else its stand-in (names.h). A file that is missing is no error. */
bool store_find(struct task *task, const char *name, struct stored_file *file,
                struct error *error) MUST_CHECK;

struct stored_file stored_file_of(const struct stat *status);

/* A remote folder that is empty may not count as one. */
bool store_is_folder(struct task *task, const char *name, bool *is_folder, struct error *error) MUST_CHECK;

/* Shows `visit` the bytes of a range in order, as the disk or the store has them and not from a cache. The
 * range may reach past the file's end. */
bool store_scan(struct task *task, const char *name, struct range range,
                void (*visit)(void *context, const uint8_t *bytes, size_t count), void *context,
                struct error *error) MUST_CHECK;

/* Reads a small file as a string, for free(). */
char *store_load_text(struct task *task, const char *name, struct error *error) MUST_CHECK;

/* Writes or replaces a small file, which all may read. A remote one may be left incomplete by a failure, and
 * a local one that is not `synced` by a power cut. */
bool store_save_text(struct task *task, const char *name, const char *text, bool synced,
                     struct error *error) MUST_CHECK;

/* Opens a local file, or else its stand-in, for reading. As open(2), it gives -1 and sets errno if it fails.
 */
int store_open_locally(const char *name);

/* Renames a file of this size within its folder, durably. */
bool store_move(struct task *task, const char *from, const char *to, uint64_t bytes,
                struct error *error) MUST_CHECK;

/* Removes a file, durably. *is_gone may be set even after a failure. */
bool store_remove(struct task *task, const char *name, bool *is_gone, struct error *error) MUST_CHECK;

/* BYTES_UNKNOWN for a remote folder. */
uint64_t store_free_bytes(const char *folder);
