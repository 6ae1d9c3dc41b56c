/* Finds out whether XFS was cleanly unmounted. Only its log shows that. */
#pragma once

#include "map/fs/xfs_super.h"

/* A log whose last record is not that of an unmount is a doubt. */
bool xfs_log_check_clean(struct fs_query *query, const struct xfs_super *super) MUST_CHECK;
