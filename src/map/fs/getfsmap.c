#include "map/fs/getfsmap.h"

#include <assert.h>
#include <linux/fsmap.h>
#include <sys/ioctl.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>

#define ENTRIES_PER_CALL 1024

/* Only what the kernel explicitly calls free counts, and only on the device that is being mapped. */
static bool is_free(const struct fsmap *entry, dev_t node)
{
    const uint32_t kernel_number = (minor(node) & 0xff) | major(node) << 8 | (minor(node) & ~0xffU) << 12;

    return entry->fmr_device == kernel_number && (entry->fmr_flags & FMR_OF_SPECIAL_OWNER) != 0 &&
           entry->fmr_owner == FMR_OWN_FREE;
}

static bool list_free(struct fs_query *query, int fd, struct extent_list *list)
{
    CLEANUP(freep) struct fsmap_head *head = allocate(1, fsmap_sizeof(ENTRIES_PER_CALL), query->error);
    const uint64_t size = volume_size(query->volume);
    uint64_t reached = 0;

    if (head == NULL)
        return false;
    head->fmh_count = ENTRIES_PER_CALL;
    head->fmh_keys[1] = (struct fsmap){UINT32_MAX, UINT32_MAX, UINT64_MAX, UINT64_MAX, UINT64_MAX, 0, {0}};

    for (bool more = true; more; fsmap_advance(head)) {
        if (!task_tick(query->volume->task, query->error))
            return false;
        if (ioctl(fd, FS_IOC_GETFSMAP, head) != 0)
            return doubt(query->error, "the kernel does not tell its free space (%m)");
        if (head->fmh_entries == 0)
            break;
        for (uint32_t i = 0; i < head->fmh_entries; i++) {
            const struct fsmap *entry = &head->fmh_recs[i];
            const struct listed_extent extent = {max_u64(entry->fmr_physical, reached),
                                                 min_u64(entry->fmr_physical + entry->fmr_length, size),
                                                 EXTENT_HOLE};

            more = (entry->fmr_flags & FMR_OF_LAST) == 0;
            if (!is_free(entry, query->node) || extent.start >= extent.end)
                continue;
            reached = extent.end;
            if (!extent_list_add(list, extent, query->error))
                return false;
        }
    }
    return true;
}

/* Adds to the query what both lists have. */
static bool add_common(struct fs_query *query, struct extent_list *first, struct extent_list *second)
{
    struct listed_extent a;
    struct listed_extent b;

    if (!extent_list_next(first, &a, query->error) || !extent_list_next(second, &b, query->error))
        return false;
    while (a.start < a.end && b.start < b.end) {
        const struct range common = {max_u64(a.start, b.start), min_u64(a.end, b.end)};
        const bool a_ends_first = a.end <= b.end;

        if (common.start < common.end && !query_add_free(query, common))
            return false;
        if (!extent_list_next(a_ends_first ? first : second, a_ends_first ? &a : &b, query->error))
            return false;
    }
    return true;
}

/* A block that moves between two files can look free for a moment, so it counts only if it is free in two
 * listings. */
static bool list_twice(struct fs_query *query, int fd)
{
    CLEANUP(extent_list_freep) struct extent_list *first = allocate(1, sizeof *first, query->error);
    CLEANUP(extent_list_freep) struct extent_list *second = allocate(1, sizeof *second, query->error);

    if (first == NULL || second == NULL || !list_free(query, fd, first) || !list_free(query, fd, second))
        return false;
    return add_common(query, first, second);
}

bool getfsmap_map(struct fs_query *query)
{
    assert(query->mount != NULL);
    if (query->mount->unrecovered)
        return doubt(query->error, "it is mounted without replaying its journal");

    CLEANUP(closep) const int fd = mount_open(query->mount);
    struct statvfs counts;

    if (fd < 0)
        return doubt(query->error, "it is mounted, but cannot be opened");
    query_trust_kernel(query, "it is mounted, and the kernel tells its free space");
    if (query->free != NULL)
        return list_twice(query, fd);
    if (fstatvfs(fd, &counts) == 0)
        query->estimated_bytes = (uint64_t)counts.f_bfree * counts.f_frsize;
    return true;
}
