/* The names of images and folders. A name is a local path, or "rclone:REMOTE:PATH" for a remote one. */
#pragma once

#include "base/newfile.h"

#define REMOTE_PREFIX "rclone:"

bool name_is_remote(const char *name);

/* False for a name such as "rclone:backups", which lacks the colon after the remote. */
bool name_has_remote(const char *name);

/* The last part of a name, after its folder. */
const char *name_last_part(const char *name);

/* The folder that a name lies in. */
void name_folder(const char *name, char folder[PATH_MAX]);

/* These two give false if the result is too long. */
bool name_beside(const char *sibling, const char *last_part, char name[PATH_MAX]);
bool name_within(const char *folder, const char *last_part, char name[PATH_MAX]);

/* A remote store may delete a file before it moves another to that name. So a complete replacement waits
 * under a *ready name*, ".NAME.nsclone-ready", and stands in for NAME if that is missing. That holds locally
 * too, since the same folder may be opened on its server, or be copied. */
#define READY_SUFFIX TEMPORARY_INFIX "ready"

bool name_when_ready(const char *name, char ready[PATH_MAX]);

/* One spelling for each folder, as far as that can be told. */
void name_canonical(const char *folder, char canonical[PATH_MAX]);
