/* What this host keeps about a folder, under --state-dir. Losing it costs only time. */
#pragma once

#include "backup/folder.h"

/* Sixteen hexadecimal digits that stand for the folder on this host. */
bool folder_key(const struct folder *folder, struct text *key, struct error *error) MUST_CHECK;

/* The path of one of the folder's files there. With `creates`, the directories above it are made. */
bool state_path(const struct folder *folder, const char *name, bool creates, char path[PATH_MAX],
                struct error *error) MUST_CHECK;
