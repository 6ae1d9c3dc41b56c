/* The back end for files and block nodes: through io_uring, or one system call at a time. */
#include "device/setup.h"

#include "base/container_of.h"
#include "base/newfile.h"
#include "base/ring.h"
#include "device/priority.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

struct descriptor {
    struct backend backend;
    struct ring ring;
    bool is_direct;           /* the descriptor has O_DIRECT */
    uint16_t priority;        /* see device/priority.h */
    struct request *answered; /* requests that did not go through the ring, and are still to be reaped */
};

static bool is_transfer(const struct request *request)
{
    return request->operation == OP_READ || request->operation == OP_WRITE;
}

/* On a block device, punching a hole guarantees zeros too, but fails where ZERO_RANGE would fall back to
 * writing them. */
static int zeroing_mode(enum operation operation)
{
    return FALLOC_FL_KEEP_SIZE | (operation == OP_ZERO ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE);
}

static ssize_t execute_now(const struct device *device, const struct request *request)
{
    const uint64_t range[2] = {request->offset, request->length};

    if (request->operation == OP_READ)
        return pread(device->fd, request->payload.data, request->length, (off_t)request->offset);
    if (request->operation == OP_WRITE)
        return pwrite(device->fd, request->payload.data, request->length, (off_t)request->offset);
    if (request->operation == OP_FLUSH)
        return fsync(device->fd);
    if (request->operation == OP_DISCARD && device->disk.kind != DISK_FILE)
        return ioctl(device->fd, BLKDISCARD, range);
    return fallocate(device->fd, zeroing_mode(request->operation), (off_t)request->offset,
                     (off_t)request->length);
}

/* liburing 2.3 takes the range as signed numbers, and 2.9 as unsigned ones. No cast suits both, so
 * the range goes straight into the fields that the kernel reads it from. */
static void prepare_zeroing(struct io_uring_sqe *entry, int fd, const struct request *request)
{
    io_uring_prep_fallocate(entry, fd, zeroing_mode(request->operation), 0, 0);
    entry->off = request->offset;
    entry->addr = request->length;
}

static void add_to_ring(struct descriptor *descriptor, struct request *request)
{
    const struct device *device = descriptor->backend.device;
    struct ring *ring = &descriptor->ring;
    struct io_uring_sqe *entry = ring_entry(ring, request);
    const int window = ring_window(ring, request->payload.data, request->length);
    const uint32_t length = (uint32_t)request->length;

    if (request->operation == OP_READ && window >= 0)
        io_uring_prep_read_fixed(entry, device->fd, request->payload.data, length, request->offset, window);
    else if (request->operation == OP_READ)
        io_uring_prep_read(entry, device->fd, request->payload.data, length, request->offset);
    else if (request->operation == OP_WRITE && window >= 0)
        io_uring_prep_write_fixed(entry, device->fd, request->payload.data, length, request->offset, window);
    else if (request->operation == OP_WRITE)
        io_uring_prep_write(entry, device->fd, request->payload.data, length, request->offset);
    else
        prepare_zeroing(entry, device->fd, request);
    if (is_transfer(request))
        entry->ioprio = priority_at(device, descriptor->priority, request->offset);

    /* io_uring first tries a request without waiting. Some kernels' md RAID then counts a write as done
     * although a member's full queue refused it. IOSQE_ASYNC hands the request to a worker thread, which does
     * wait. */
    if (device->lies_on_md)
        entry->flags |= IOSQE_ASYNC;
}

static void descriptor_submit(struct backend *backend, struct request *request)
{
    struct descriptor *descriptor = container_of(backend, struct descriptor, backend);

    request->was_direct = descriptor->is_direct;
    if (descriptor->ring.open && !request->is_isolated && request->operation != OP_DISCARD &&
        request->operation != OP_FLUSH) {
        add_to_ring(descriptor, request);
        return;
    }

    const ssize_t result = execute_now(backend->device, request);

    request->result = result < 0 ? -errno : (int32_t)result;
    request->next = descriptor->answered;
    descriptor->answered = request;
}

/* The block layer gives the same errno for a media error, a deallocated block and a locked drive, so the
 * first block is read again by an NVMe command, whose status tells them apart. A bad block that was read
 * alone is not read again, unless it may be merely deallocated. */
static enum outcome judge_namespace_read(const struct device *device, struct request *request)
{
    const bool may_be_unwritten = device->disk.hole_reads == HOLES_READ_ERRORS;
    const uint64_t lba = (device->origin_bytes + request->offset) / device->block_bytes;

    if (request->is_isolated && request->result == -ENODATA && !may_be_unwritten)
        return OUTCOME_FAILED;

    const int32_t result =
        link_execute(device->link, command_read(device->drive.nsid, lba, 1, request->payload.data,
                                                (uint32_t)device->block_bytes));
    const bool is_unwritten = result_is(result, STATUS_UNWRITTEN_BLOCK);
    const bool is_denied = result == -EACCES || result == -EPERM;

    if (result == 0 && request->is_isolated)
        return OUTCOME_DONE;
    if (result != 0 && !is_unwritten && !is_denied && !result_is_unreadable(result)) {
        request->result = result;
        return OUTCOME_FAILED;
    }
    return may_be_unwritten && (is_unwritten || !request->is_isolated) ? OUTCOME_UNWRITTEN : OUTCOME_FAILED;
}

static enum outcome judge_failure(struct descriptor *descriptor, struct request *request)
{
    const struct device *device = descriptor->backend.device;
    const bool transfers = is_transfer(request);
    const int cause = -request->result;

    /* A failed sync has dropped the data, so a second one would succeed and mean nothing. */
    if (request->operation == OP_FLUSH)
        return cause == EINTR ? OUTCOME_TRANSIENT : OUTCOME_FAILED;
    if (cause == EINTR || cause == EAGAIN)
        return OUTCOME_TRANSIENT;

    /* With fast_io_fail_tmo, the kernel fails requests although it is still reconnecting. */
    if (paths_are_recovering(device_paths(device)))
        return OUTCOME_TRANSIENT;
    if (request->operation == OP_READ && device->link != NULL)
        return judge_namespace_read(device, request);

    /* Some file systems accept O_DIRECT and then refuse its transfers. */
    if (transfers && cause == EINVAL && device->disk.kind == DISK_FILE && request->was_direct &&
        set_direct(device->fd, false)) {
        descriptor->is_direct = false;
        return OUTCOME_TRANSIENT;
    }
    if (!transfers && (cause == EOPNOTSUPP || cause == ENOSYS || cause == EINVAL || cause == ENOTTY))
        return OUTCOME_UNSUPPORTED;

    /* The drive refused what it had advertised. If there is a real fault, the next way of zeroing will show
     * it. */
    if ((request->operation == OP_ZERO_UNMAP || request->operation == OP_DISCARD) &&
        device->disk.kind != DISK_FILE)
        return OUTCOME_UNSUPPORTED;
    return OUTCOME_FAILED;
}

static enum outcome judge(struct descriptor *descriptor, struct request *request)
{
    const struct device *device = descriptor->backend.device;

    if (request->result < 0)
        return judge_failure(descriptor, request);
    request->moved = (uint64_t)request->result;
    if (!is_transfer(request) || request->moved == request->length)
        return OUTCOME_DONE;
    if (request->operation == OP_READ && request->offset + request->moved >= device->disk.size_bytes) {
        memset(request->payload.data + request->moved, 0, request->length - request->moved);
        return OUTCOME_DONE;
    }
    return request->moved > 0 ? OUTCOME_SHORT : OUTCOME_FAILED;
}

static int descriptor_reap(struct backend *backend, bool wait, struct request **request)
{
    struct descriptor *descriptor = container_of(backend, struct descriptor, backend);
    void *tag = NULL;
    int32_t result = 0;

    *request = descriptor->answered;
    if (*request != NULL) {
        descriptor->answered = (*request)->next;
    } else if (descriptor->ring.open) {
        const int broken = ring_reap(&descriptor->ring, wait, &tag, &result);

        *request = tag;
        if (tag == NULL)
            return broken;
        (*request)->result = result;
    }
    if (*request != NULL)
        (*request)->outcome = judge(descriptor, *request);
    return 0;
}

static void descriptor_register(struct backend *backend, uint8_t *area, size_t bytes)
{
    ring_register(&container_of(backend, struct descriptor, backend)->ring, area, bytes, GIB);
}

static void descriptor_close(struct backend *backend)
{
    struct descriptor *descriptor = container_of(backend, struct descriptor, backend);

    ring_close(&descriptor->ring);
    free(descriptor);
}

bool descriptor_start(struct device *device, enum nsclone_io wanted, struct error *error)
{
    static const struct backend_ops ops = {descriptor_submit, descriptor_reap, descriptor_register,
                                           descriptor_close};
    struct descriptor *descriptor = allocate(1, sizeof *descriptor, error);
    int cause = 0;

    if (descriptor == NULL)
        return false;
    descriptor->backend = (struct backend){&ops, device};
    descriptor->priority = device->link != NULL ? priority_of_caller() : 0;
    descriptor->is_direct = set_direct(device->fd, true);
    if (wanted != NSCLONE_IO_SYNC)
        cause = ring_open(&descriptor->ring, 0);

    device->backend = &descriptor->backend;
    device->io = descriptor->ring.open ? NSCLONE_IO_BLOCK : NSCLONE_IO_SYNC;
    if (cause != 0 && wanted == NSCLONE_IO_BLOCK)
        return fail(error, NSCLONE_REFUSED,
                    "%s cannot use --io block: io_uring is denied (%s); use --io sync", device->name,
                    strerror(cause));
    if (cause != 0)
        snprintf(device->io_reason.s, sizeof device->io_reason.s, "io_uring is denied (%s)", strerror(cause));
    return true;
}
