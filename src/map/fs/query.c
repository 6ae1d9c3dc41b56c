#include "map/fs/query.h"

bool query_read(const struct fs_query *query, uint64_t offset, void *data, size_t bytes)
{
    return volume_read(query->volume, offset, data, bytes, query->error);
}

bool query_add_free(struct fs_query *query, struct range range)
{
    if (query->free != NULL)
        return free_list_add(query->free, range, query->error);
    query->estimated_bytes += range.end - range.start;
    return true;
}

bool query_check_size(struct fs_query *query, uint64_t count, uint64_t unit_bytes)
{
    query->exceeds_volume = count > volume_size(query->volume) / unit_bytes;
    return !query->exceeds_volume || doubt(query->error, "it is larger than its place");
}

bool query_doubt_in_use(struct fs_query *query, const char *reason)
{
    query->seems_in_use = true;
    return doubt(query->error, "%s", reason);
}

void query_trust_kernel(struct fs_query *query, const char *reason)
{
    query->reason = reason;
    query->watched_bytes = 0;
}
