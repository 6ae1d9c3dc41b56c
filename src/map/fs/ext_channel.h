/* Lets libext2fs read a volume, and keeps it from writing. */
#pragma once

#ifdef NSCLONE_EXT2FS

#include "map/fs/query.h"

#include <ext2fs/ext2fs.h>

struct ext_channel {
    struct struct_io_channel io;
    const struct fs_query *query;
    bool has_failed; /* a read has set the query's error, which says more than libext2fs's code */
};

/* As ext2fs_open2. `channel` starts zeroed, and must outlive *fs. */
errcode_t ext_channel_open_fs(struct ext_channel *channel, const struct fs_query *query, int flags,
                              ext2_filsys *fs);

#endif
