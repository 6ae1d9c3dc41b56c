/* Whether the order and the times of a folder's backups can be trusted. */
#pragma once

#include "backup/retention.h"

#define NOTHING_PRUNED "nothing is pruned"

/* Sets `doubt` if the rules could take the wrong backups for the newest. The folder must have an entry. */
bool check_order(const struct folder *folder, const struct retention_rules *keep, struct error *doubt);
