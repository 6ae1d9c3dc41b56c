/* The map of a thin SCSI disk, from GET LBA STATUS. */
#include "map/device_map.h"

#include "base/bytes.h"
#include "device/scsi.h"
#include "device/stack.h"
#include "map/listed.h"
#include "map/scsi_status.h"

#include <fcntl.h>
#include <inttypes.h>

enum {
    /* Where asking saves nothing, it may still add this part of the time of reading. */
    OVERHEAD_DIVISOR = 20,
    SAMPLED_HOLES = 4, /* so many at first, and after them ever fewer */
};

struct inquiry {
    const struct provider_listing *listing;
    int fd;
    struct scsi_capacity capacity;
    struct range wanted; /* the device's blocks, in the disk */
    uint64_t position;
    double credit_seconds; /* how much longer asking may take before it is slower than reading */
    uint64_t hole_count;
    uint64_t unasked_bytes;
    uint8_t *buffer; /* LEAF_BYTES */
    struct scsi_status status;
    struct scsi_status second_opinion;
};

static bool ask(struct inquiry *inquiry, uint64_t lba, struct scsi_status *status)
{
    struct error *error = inquiry->listing->error;
    const double began = now_seconds();
    uint32_t received = 0;

    if (!task_tick(inquiry->listing->task, error) ||
        !scsi_get_lba_status(inquiry->fd, lba, inquiry->buffer, SCSI_STATUS_BYTES, &received, error))
        return false;
    inquiry->credit_seconds -= now_seconds() - began;

    const char *problem =
        scsi_status_decode(inquiry->buffer, received, (struct range){lba, inquiry->capacity.blocks}, status);

    if (problem != NULL)
        return doubt(error, "the reply to GET LBA STATUS at block %" PRIu64 " cannot be trusted: %s", lba,
                     problem);
    return true;
}

/* Data is no contradiction if it has been written since. */
static bool check_reads_zeros(struct inquiry *inquiry, struct range blocks)
{
    const struct provider_listing *listing = inquiry->listing;
    const uint64_t block = inquiry->capacity.block_bytes;
    const uint64_t bytes = (blocks.end - blocks.start) * block;
    uint64_t zeros = 0;

    if (!device_read(listing->device, (blocks.start - inquiry->wanted.start) * block, inquiry->buffer, bytes))
        return doubt(listing->error, "its unmapped block %" PRIu64 " cannot be read", blocks.start);
    while (zeros < bytes && is_zero(inquiry->buffer + zeros, block))
        zeros += block;
    if (zeros == bytes)
        return true;

    const uint64_t lba = blocks.start + zeros / block;

    if (!device_write_back(listing->device, listing->error) || !ask(inquiry, lba, &inquiry->second_opinion))
        return false;
    if (inquiry->second_opinion.extents[0].is_hole)
        return doubt(listing->error, "GET LBA STATUS calls block %" PRIu64 " unmapped, but it holds data",
                     lba);
    return true;
}

/* SCSI has no count of used blocks to check the map against, so both ends of a hole are read. */
static bool sample_hole(struct inquiry *inquiry, struct range blocks)
{
    const uint64_t count = min_u64(blocks.end - blocks.start, LEAF_BYTES / inquiry->capacity.block_bytes);

    return check_reads_zeros(inquiry, (struct range){blocks.start, blocks.start + count}) &&
           check_reads_zeros(inquiry, (struct range){blocks.end - count, blocks.end});
}

static bool take_extent(struct inquiry *inquiry, struct scsi_extent extent)
{
    const uint64_t block = inquiry->capacity.block_bytes;
    const struct range blocks = {extent.blocks.start, min_u64(extent.blocks.end, inquiry->wanted.end)};
    const double read_seconds = (double)((blocks.end - blocks.start) * block) / ASSUMED_READ_BYTES_A_SECOND;

    inquiry->position = blocks.end;
    inquiry->credit_seconds += extent.is_hole ? read_seconds : read_seconds / OVERHEAD_DIVISOR;
    if (!extent.is_hole)
        return provider_listing_add(inquiry->listing,
                                    (struct range){blocks.start * block, blocks.end * block});
    inquiry->hole_count++;
    if (inquiry->hole_count <= SAMPLED_HOLES || is_power_of_two(inquiry->hole_count))
        return sample_hole(inquiry, blocks);
    return true;
}

/* Calls so much allocated that the time spent on asking is a small part of the time of reading again. */
static bool leap(struct inquiry *inquiry)
{
    const uint64_t block = inquiry->capacity.block_bytes;
    const double bytes = -inquiry->credit_seconds * OVERHEAD_DIVISOR * ASSUMED_READ_BYTES_A_SECOND;
    const uint64_t blocks = align_up((uint64_t)bytes + 1, MIB) / block;
    const struct range unasked = {inquiry->position,
                                  min_u64(inquiry->position + blocks, inquiry->wanted.end)};

    inquiry->unasked_bytes += (unasked.end - unasked.start) * block;
    return take_extent(inquiry, (struct scsi_extent){.blocks = unasked});
}

static bool ask_all(struct inquiry *inquiry)
{
    const struct scsi_status *status = &inquiry->status;

    while (inquiry->position < inquiry->wanted.end) {
        if (!ask(inquiry, inquiry->position, &inquiry->status))
            return false;
        for (size_t i = 0; i < status->count && inquiry->position < inquiry->wanted.end; i++) {
            if (!take_extent(inquiry, status->extents[i]))
                return false;
        }
        if (inquiry->credit_seconds < 0 && !leap(inquiry))
            return false;
    }
    if (inquiry->unasked_bytes > 0)
        task_note(inquiry->listing->task, NSCLONE_NOTE_INFO,
                  "asking %s what is mapped is slower than reading it, so %s are taken as allocated",
                  inquiry->listing->device->name, text_size(inquiry->unasked_bytes).s);
    return true;
}

static bool find_blocks(struct inquiry *inquiry)
{
    const struct device *device = inquiry->listing->device;
    const struct scsi_capacity *capacity = &inquiry->capacity;
    const uint64_t block = device->block_bytes;
    const uint64_t start = device->provider.start_bytes;

    if (!scsi_read_capacity(inquiry->fd, &inquiry->capacity, inquiry->listing->error))
        return false;
    inquiry->wanted = (struct range){start / block, (start + device->disk.size_bytes) / block};
    inquiry->position = inquiry->wanted.start;
    if (!capacity->has_holes_of_zeros || capacity->block_bytes != block || start % block != 0 ||
        capacity->blocks < inquiry->wanted.end)
        return doubt(inquiry->listing->error,
                     "its SCSI disk no longer describes itself as the kernel knows it");
    return true;
}

static void inquiry_free(struct inquiry *inquiry)
{
    closep(&inquiry->fd);
    buffer_free(inquiry->buffer, LEAF_BYTES);
    free(inquiry);
}
DEFINE_CLEANUP(inquiry_free, struct inquiry)

static bool list_mapped(const struct provider_listing *listing)
{
    CLEANUP(inquiry_freep) struct inquiry *inquiry = allocate(1, sizeof *inquiry, listing->error);

    if (inquiry == NULL)
        return false;
    inquiry->listing = listing;
    inquiry->credit_seconds = GRACE_SECONDS;
    inquiry->fd = open_block_node(listing->device->provider.node, O_RDONLY);
    if (inquiry->fd < 0)
        return doubt(listing->error, "its SCSI disk cannot be opened (%m)");
    inquiry->buffer = buffer_new(LEAF_BYTES, listing->error);

    /* A disk need not map what is still in its write cache. */
    if (inquiry->buffer == NULL || !device_write_back(listing->device, listing->error))
        return false;
    return find_blocks(inquiry) && ask_all(inquiry);
}

static struct map *scsi_open(struct task *task, struct device *device, struct range within,
                             struct error *error)
{
    (void)within;
    return listed_map_open(task, device, scsi_map.kind, list_mapped, error);
}

static const char *why_unavailable(const struct device *device)
{
    return device->provider.kind == PROVIDER_SCSI ? NULL : "it is no thin SCSI disk";
}

const struct device_map scsi_map = {
    .kind = NSCLONE_MAP_LBA_STATUS,
    .reason = "the SCSI disk reports its mapped blocks (GET LBA STATUS)",
    .is_listed_at_once = true,
    .why_unavailable = why_unavailable,
    .open = scsi_open,
};
