/* Asks the kernel for the trees of a mounted btrfs, which change meanwhile. After a sync, the extent tree has
 * every extent that was written before, and keeps it for as long as anything uses it. So no search can miss
 * it. */
#include "base/container_of.h"
#include "device/btrfs.h"
#include "map/fs/btrfs_tree.h"

#include <string.h>
#include <sys/ioctl.h>

#define REPLY_BYTES (256 * KIB)

struct kernel_trees {
    struct btrfs_trees trees;
    struct fs_query *query;
    int fd;
    struct btrfs_ioctl_search_args_v2 *request;
};

/* Leaves the key of the last item in *last. */
static bool visit_reply(const struct btrfs_ioctl_search_args_v2 *reply, const struct tree_search *search,
                        struct tree_key *last)
{
    const uint8_t *at = (const uint8_t *)reply->buf;

    for (uint32_t i = 0; i < reply->key.nr_items; i++) {
        struct btrfs_ioctl_search_header header;

        memcpy(&header, at, sizeof header);
        *last = (struct tree_key){header.objectid, (uint8_t)header.type, header.offset};
        if (!search->visit(search->context, &(struct tree_item){*last, at + sizeof header, header.len}))
            return false;
        at += sizeof header + header.len;
    }
    return true;
}

static struct tree_key key_after(struct tree_key key)
{
    if (++key.offset == 0 && ++key.type == 0)
        key.object++;
    return key;
}

static bool search_in_kernel(struct btrfs_trees *trees, const struct tree_search *search)
{
    const struct kernel_trees *kernel = container_of(trees, struct kernel_trees, trees);
    const struct fs_query *query = kernel->query;
    struct btrfs_ioctl_search_args_v2 *request = kernel->request;

    for (struct tree_key next = search->first;; next = key_after(next)) {
        request->buf_size = REPLY_BYTES;
        request->key = (struct btrfs_ioctl_search_key){
            .tree_id = search->tree,
            .min_objectid = next.object,
            .min_type = next.type,
            .min_offset = next.offset,
            .max_objectid = search->last.object,
            .max_type = search->last.type,
            .max_offset = search->last.offset,
            .max_transid = UINT64_MAX,
            .nr_items = UINT32_MAX,
        };
        if (!task_tick(query->volume->task, query->error))
            return false;
        if (ioctl(kernel->fd, BTRFS_IOC_TREE_SEARCH_V2, request) != 0)
            return doubt(query->error, "the kernel does not tell its free space (%m)");
        if (!visit_reply(request, search, &next))
            return false;
        if (request->key.nr_items == 0 || tree_key_compare(next, search->last) >= 0)
            return true;
    }
}

static bool describe(struct kernel_trees *kernel)
{
    struct error *error = kernel->query->error;
    struct btrfs_ioctl_fs_info_args info = {0};
    struct btrfs_ioctl_feature_flags features = {0};
    char directory[PATH_MAX];

    if (kernel->fd < 0)
        return doubt(error, "it is mounted, but cannot be opened");

    /* The mount table has only a device's name, which may belong to another device by now. */
    if (!btrfs_directory_of(kernel->query->node, directory) || !btrfs_contains(directory, kernel->fd))
        return doubt(error, "another btrfs is mounted under its name");
    if (ioctl(kernel->fd, BTRFS_IOC_FS_INFO, &info) != 0 ||
        ioctl(kernel->fd, BTRFS_IOC_GET_FEATURES, &features) != 0)
        return doubt(error, "the kernel does not describe it (%m)");
    if (info.num_devices != 1)
        return doubt(error, "it spans several devices");
    kernel->trees.incompatible_features = features.incompat_flags;
    kernel->trees.read_only_features = features.compat_ro_flags;
    kernel->trees.node_bytes = info.nodesize;
    if (kernel->query->free != NULL && syncfs(kernel->fd) != 0)
        return doubt(error, "it is mounted, and cannot be synced (%m)");
    return true;
}

static void close_in_kernel(struct btrfs_trees *trees)
{
    struct kernel_trees *kernel = container_of(trees, struct kernel_trees, trees);

    closep(&kernel->fd);
    free(kernel->request);
    free(kernel);
}

struct btrfs_trees *btrfs_trees_in_kernel(struct fs_query *query)
{
    struct kernel_trees *kernel = allocate(1, sizeof *kernel, query->error);

    if (kernel == NULL)
        return NULL;
    *kernel = (struct kernel_trees){
        .trees = {.search = search_in_kernel, .close = close_in_kernel},
        .query = query,
        .fd = mount_open(query->mount),
        .request = allocate(1, sizeof *kernel->request + REPLY_BYTES, query->error),
    };
    query_trust_kernel(query, "it is mounted, and the kernel tells its free space");
    if (kernel->request != NULL && describe(kernel))
        return &kernel->trees;
    close_in_kernel(&kernel->trees);
    return NULL;
}
