/* Asks the kernel whether it has found damage in a mounted XFS. */
#pragma once

#include "map/fs/query.h"

/* Damage is a doubt. */
bool xfs_check_health(const struct fs_query *query) MUST_CHECK;
