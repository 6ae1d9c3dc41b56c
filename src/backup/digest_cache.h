/* The digests of a folder's newest backup, kept under --state-dir. They spare an incremental from reading its
 * parent, where that would be a download or need the private key. */
#pragma once

#include "backup/folder.h"
#include "delta/parent.h"

/* Whether backups into this folder use the cache. */
bool digest_cache_is_wanted(const struct folder *folder);

/* Opens an entry as a parent. Fails unless the cache is intact, and of that very backup. */
bool digest_cache_open(const struct folder *folder, size_t index, struct parent *parent,
                       struct error *error) MUST_CHECK;

/* For a backup that has just been published. A failure is only a warning. */
void digest_cache_save(const struct folder *folder, const struct saved_image *image,
                       struct disk_digest *disk);
