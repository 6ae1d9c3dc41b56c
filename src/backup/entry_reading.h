/* Fills in the entry of a folder from its file. */
#pragma once

#include "age/keys.h"
#include "backup/folder_entry.h"
#include "base/task.h"

/* Whatever is wrong with the file shows in its entry, and any other trouble fails the job. Sets *is_image to
 * false if the file proves to hold something else. */
bool entry_read(struct task *task, const struct keys *keys, struct folder_entry *entry, bool *is_image,
                struct error *error) MUST_CHECK;

/* For a file that is no backup. A local file that is closed to this user is taken for no image, and one that
 * fails to be read for a damaged image. */
bool entry_sniff(struct task *task, struct folder_entry *entry, bool *may_be_image,
                 struct error *error) MUST_CHECK;
