/* The back end that reads and writes a namespace through its block node, and zeroes it by NVMe commands. The
 * kernel's own zeroing does not deallocate before Linux 6.2, and its discards take one range at a time. */
#include "device/backend.h"

#include <stdlib.h>

struct split {
    uint32_t block_requests; /* in flight, each */
    uint32_t commands;
};

static void submit_command(struct device *device, struct request *request)
{
    device->split->commands++;
    passthrough_ops.submit(device, request);
}

static void split_submit(struct device *device, struct request *request)
{
    const enum operation operation = request->operation;

    if (operation == OP_ZERO || operation == OP_ZERO_UNMAP || operation == OP_DISCARD) {
        submit_command(device, request);
        return;
    }
    device->split->block_requests++;
    descriptor_ops.submit(device, request);
}

static int reap_command(struct device *device, bool wait, struct request **request)
{
    struct split *split = device->split;
    const int broken = passthrough_ops.reap(device, wait, request);

    if (*request == NULL)
        return broken;
    split->commands--;

    /* The kernel's flush has succeeded, so a drive that declines ours has no cache. */
    if ((*request)->operation == OP_FLUSH && (*request)->outcome == OUTCOME_UNSUPPORTED)
        (*request)->outcome = OUTCOME_DONE;
    return 0;
}

/* A flush is followed by our own. The kernel sends none to a drive without a cache, and takes Invalid
 * Namespace for a success, so only ours shows that the namespace is still there. */
static int reap_block_request(struct device *device, bool wait, struct request **request)
{
    struct split *split = device->split;
    const int broken = descriptor_ops.reap(device, wait, request);

    if (*request == NULL)
        return broken;
    split->block_requests--;
    if ((*request)->operation == OP_FLUSH && (*request)->outcome == OUTCOME_DONE) {
        submit_command(device, *request);
        return reap_command(device, false, request);
    }
    return 0;
}

/* Each back end has a ring of its own. Both are looked at, and any waiting is done on the busier one. */
static int split_reap(struct device *device, bool wait, struct request **request)
{
    const struct split *split = device->split;
    int broken = 0;

    *request = NULL;
    if (split->commands > split->block_requests) {
        broken = reap_block_request(device, false, request);
        return broken != 0 || *request != NULL ? broken : reap_command(device, wait, request);
    }
    if (split->commands > 0)
        broken = reap_command(device, false, request);
    return broken != 0 || *request != NULL ? broken : reap_block_request(device, wait, request);
}

static void split_register(struct device *device, uint8_t *area, size_t bytes)
{
    descriptor_ops.register_area(device, area, bytes);
}

static void split_close(struct device *device)
{
    descriptor_ops.close(device);
    passthrough_ops.close(device);
    free(device->split);
}

bool split_start(struct device *device, bool uses_ring, struct error *error)
{
    static const struct device_ops ops = {split_submit, split_reap, split_register, split_close};
    const uint64_t transfer = device->limits.transfer;

    device->ops = &ops;
    device->split = allocate(1, sizeof *device->split, error);
    if (device->split == NULL || !passthrough_attach(device, uses_ring, error))
        return false;

    /* The block layer keeps its own boundary. */
    device->limits = device->drive.limits;
    device->limits.transfer = transfer;
    device->limits.boundary = 0;
    return true;
}
