/* Whether the times of a folder's backups can be trusted. */
#pragma once

#include "backup/folder.h"

#define NOTHING_PRUNED "nothing is pruned"

/* Sets `doubt` if a clock may have been wrong. The folder must have an entry. */
bool check_clock(const struct folder *folder, struct error *doubt);
