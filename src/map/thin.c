/* The map of a device-mapper thin volume: the chunks that its pool has mapped. */
#include "map/device_map.h"

#include "device/metadata_snapshot.h"
#include "device/stack.h"
#include "map/listed.h"
#include "map/thin_metadata.h"

#include <fcntl.h>

#define PATIENCE_SECONDS_MAX 60.0

enum {
    PATIENCE_DIVISOR =
        16 /* another holder of the snapshot is awaited for this part of the time of a full read */
};

static bool add_chunk(const void *listing, struct range chunk)
{
    return provider_listing_add(listing, chunk);
}

/* The snapshot is held only while it is listed, since it keeps other programs out and uses up metadata space.
 */
static bool list_chunks(const struct provider_listing *listing)
{
    const struct device *device = listing->device;
    const double read_seconds = (double)device->disk.size_bytes / ASSUMED_READ_BYTES_A_SECOND;
    const double patience = GRACE_SECONDS + read_seconds / PATIENCE_DIVISOR;
    const struct snapshot_limits limits = {
        .wait_seconds = patience < PATIENCE_SECONDS_MAX ? patience : PATIENCE_SECONDS_MAX,
        .hold_seconds = GRACE_SECONDS + read_seconds,
    };
    CLEANUP(metadata_snapshot_release) struct metadata_snapshot snapshot = {0};
    struct thin_volume thin;

    /* A table can be reloaded at any time, as when LVM merges a snapshot into the volume. */
    if (!thin_volume_describe(device->provider.node, &thin) || thin.has_external_origin)
        return doubt(listing->error, "it is no longer a plain thin volume");

    CLEANUP(closep) const int fd = open_block_node(thin.metadata, O_RDONLY | O_DIRECT);

    if (fd < 0)
        return doubt(listing->error, "its pool's metadata device cannot be opened (%m)");
    if (!metadata_snapshot_take(&snapshot, listing->task, thin.pool, limits, listing->error))
        return false;

    const struct thin_query query = {
        .task = listing->task,
        .fd = fd,
        .snapshot_block = snapshot.block,
        .volume_id = thin.id,
        .chunk_bytes = thin.chunk_bytes,
        .deadline_seconds = now_seconds() + limits.hold_seconds,
        .add = add_chunk,
        .context = listing,
        .error = listing->error,
    };

    const bool is_listed = thin_metadata_list(&query);

    /* A snapshot that was released looks damaged, so that is the better reason to give. */
    if (!is_listed && listing->error->cause != CAUSE_DOUBT)
        return false;
    return metadata_snapshot_check_held(&snapshot, listing->error) && is_listed;
}

static struct map *thin_open(struct task *task, struct device *device, struct range within,
                             struct error *error)
{
    (void)within;
    return listed_map_open(task, device, thin_map.kind, list_chunks, error);
}

static const char *why_unavailable(const struct device *device)
{
    if (device->provider.kind == PROVIDER_THIN_POOL)
        return NULL;
    return device->provider.why_none != NULL ? device->provider.why_none
                                             : "only a file or a thin volume has holes";
}

const struct device_map thin_map = {
    .kind = NSCLONE_MAP_HOLES,
    .reason = "its thin pool's metadata lists the mapped chunks",
    .is_listed_at_once = true,
    .why_unavailable = why_unavailable,
    .open = thin_open,
};
