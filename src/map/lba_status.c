/* The map of an NVMe namespace, one reply to Get LBA Status at a time. */
#include "map/device_map.h"

#include "base/background_thread.h"
#include "base/container_of.h"
#include "nvme/lba_status.h"

#include <inttypes.h>
#include <stdlib.h>

struct lba_map {
    struct map map;
    struct task *task;
    struct device *device;
    enum lba_query query;
    uint64_t unit_blocks; /* the drive allocates in whole units of this size */
    struct range rest;    /* blocks of the namespace that are still to be asked about */
    bool counts_all;      /* `reported_blocks` counts from block 0, and nothing was skipped */
    uint64_t reported_blocks;
    struct lba_status status; /* the latest reply, decoded */
    size_t taken;             /* of its ranges */
    uint8_t *reply;
    uint32_t reply_bytes;
    struct background_thread prefetch; /* asks for the next reply, while `status` is used */
    bool is_prefetching;
};

/* Why an empty reply cannot be the end of the map, or NULL. */
static const char *contradiction(const struct lba_map *lba, bool more_was_promised)
{
    const struct device *device = lba->device;

    if (lba->status.count > 0)
        return NULL;
    if (more_was_promised)
        return "it is empty although more was promised";

    /* The drive's count of used blocks is taken both before and after the map, because blocks may come and go
     * meanwhile. */
    if (lba->counts_all && lba->reported_blocks < device->disk.allocated_bytes / device->block_bytes &&
        lba->reported_blocks < device_count_used_blocks(device))
        return "the map ends with fewer blocks than the namespace has in use";
    return NULL;
}

static bool ask(void *context, struct error *error)
{
    const struct lba_map *lba = context;
    const struct device *device = lba->device;

    lba_status_prefill(lba->reply, lba->reply_bytes);

    const int32_t result =
        device_get_lba_status(device, lba->query, lba->rest.start, lba->reply, lba->reply_bytes);

    if (result != 0)
        return fail(error, NSCLONE_FAILED, "%s: Get LBA Status failed at block %" PRIu64 ": %s", device->name,
                    lba->rest.start, result_text(result).s);
    return true;
}

static bool await_reply(struct lba_map *lba, struct error *error)
{
    if (lba->is_prefetching)
        return background_wait(&lba->prefetch, lba->task, error);
    return ask(lba, error);
}

/* A drive that calls its list complete is not believed: only an empty reply ends the map. */
static bool fetch(struct lba_map *lba, struct error *error)
{
    struct device *device = lba->device;
    const struct range asked = {lba->rest.start, device->drive.disk.size_bytes / device->block_bytes};
    const bool more_was_promised = lba->status.more && lba->query == LBA_ALLOCATED;

    if (!task_tick(lba->task, error) || !await_reply(lba, error))
        return false;

    const char *problem =
        lba_status_decode(lba->reply, lba->reply_bytes, lba->query, asked, lba->unit_blocks, &lba->status);
    if (problem == NULL)
        problem = contradiction(lba, more_was_promised);
    if (problem != NULL)
        return fail(error, NSCLONE_FAILED,
                    "%s: the reply to Get LBA Status at block %" PRIu64 " cannot be trusted: %s",
                    device->name, asked.start, problem);

    lba->taken = 0;
    lba->rest.start = lba->status.count > 0 ? lba->status.blocks[lba->status.count - 1].end : lba->rest.end;
    lba->is_prefetching = lba->rest.start < lba->rest.end;
    if (lba->is_prefetching)
        background_start(&lba->prefetch, ask, lba);
    return true;
}

static bool lba_next(struct map *map, struct range *range, struct error *error)
{
    struct lba_map *lba = container_of(map, struct lba_map, map);
    const uint64_t block = lba->device->block_bytes;
    const uint64_t origin = lba->device->origin_bytes;

    for (*range = (struct range){0}; range->end == 0;) {
        if (lba->taken == lba->status.count && lba->rest.start < lba->rest.end && !fetch(lba, error))
            return false;
        if (lba->taken == lba->status.count)
            return true;

        const struct range blocks = lba->status.blocks[lba->taken++];
        const struct range units = {align_down(blocks.start, lba->unit_blocks),
                                    align_up(blocks.end, lba->unit_blocks)};

        lba->reported_blocks += units.end - units.start;
        range->start = max_u64(units.start * block, origin) - origin;
        range->end = max_u64(units.end * block, origin) - origin;
    }
    return true;
}

static void lba_skip(struct map *map, uint64_t offset)
{
    struct lba_map *lba = container_of(map, struct lba_map, map);
    const uint64_t block =
        align_down((lba->device->origin_bytes + offset) / lba->device->block_bytes, lba->unit_blocks);
    const uint64_t reply_blocks = lba->status.count > 0 ? lba->rest.start - lba->status.blocks[0].start : 0;

    /* The reply that is on its way probably covers as many blocks as the last one did. */
    if (block <= lba->rest.start + reply_blocks)
        return;
    background_cancel(&lba->prefetch);
    lba->is_prefetching = false;
    lba->counts_all = false;
    lba->status.more = false;
    lba->taken = lba->status.count;
    lba->rest.start = min_u64(block, lba->rest.end);
}

static void lba_close(struct map *map)
{
    struct lba_map *lba = container_of(map, struct lba_map, map);

    background_cancel(&lba->prefetch);
    free(lba->reply);
    free(lba);
}

struct map *lba_status_map_open(struct task *task, struct device *device, enum lba_query query,
                                struct range within, struct error *error)
{
    struct lba_map *lba = allocate(1, sizeof *lba, error);
    const uint64_t block = device->block_bytes;

    if (lba == NULL)
        return NULL;
    lba->map = (struct map){lba_next, lba_close, NSCLONE_MAP_LBA_STATUS, lba_skip};
    lba->task = task;
    lba->device = device;
    lba->query = query;
    lba->unit_blocks =
        query == LBA_ALLOCATED ? max_u64(device->disk.hints[HINT_ALLOCATION_UNIT] / block, 1) : 1;
    lba->rest.start = align_down((device->origin_bytes + within.start) / block, lba->unit_blocks);
    lba->rest.end = align_up(device->origin_bytes + within.end, block) / block;
    lba->counts_all = query == LBA_ALLOCATED && lba->rest.start == 0;
    lba->reply_bytes = (uint32_t)min_u64(LBA_STATUS_BYTES, max_u64(device->limits.transfer, PAGE_BYTES));
    lba->reply = aligned_alloc(PAGE_BYTES, LBA_STATUS_BYTES);
    if (lba->reply != NULL)
        return &lba->map;
    free(lba);
    error_set(error, NSCLONE_FAILED, "out of memory");
    return NULL;
}

static struct map *open_allocated(struct task *task, struct device *device, struct range within,
                                  struct error *error)
{
    return lba_status_map_open(task, device, LBA_ALLOCATED, within, error);
}

static const char *why_unavailable(const struct device *device)
{
    if (device_answers_identify(device))
        return device->drive.reports_allocation ? NULL : "the drive lacks Get LBA Status action type 02h";
    if (device->disk.kind == DISK_NVME)
        return device->why_no_identify.s;
    if (device->disk.kind == DISK_FILE)
        return "it is a file, not an NVMe namespace";
    if (device->provider.kind == PROVIDER_THIN_POOL)
        return "it is a thin volume, which has --map holes";
    if (device->provider.why_none != NULL)
        return device->provider.why_none;
    return "it is neither an NVMe namespace, a thin volume nor a thin SCSI disk";
}

const struct device_map lba_status_map = {
    .kind = NSCLONE_MAP_LBA_STATUS,
    .reason = "the drive reports allocated blocks (Get LBA Status, action type 02h)",
    .why_unavailable = why_unavailable,
    .open = open_allocated,
};
