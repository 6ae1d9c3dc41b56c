/* For LD_PRELOAD. Until November 2024, Linux answered EINVAL to a passthrough command that used only part of
 * a registered buffer. Debian no longer ships such a kernel, so this spoils a reserved field of every command
 * with data in a registered buffer, which gets the same answer. */
#include <dlfcn.h>
#include <liburing.h>
#include <linux/nvme_ioctl.h>
#include <stddef.h>
#include <stdio.h>

int io_uring_submit(struct io_uring *ring)
{
    int (*submit)(struct io_uring *) = dlsym(RTLD_NEXT, "io_uring_submit");

    for (unsigned at = ring->sq.sqe_head; (ring->flags & IORING_SETUP_SQE128) && at != ring->sq.sqe_tail;
         at++) {
        struct io_uring_sqe *entry = &ring->sq.sqes[(size_t)2 * (at & ring->sq.ring_mask)];
        const struct nvme_uring_cmd *command =
            (const void *)((char *)entry + offsetof(struct io_uring_sqe, cmd));

        if (entry->opcode == IORING_OP_URING_CMD && (entry->uring_cmd_flags & IORING_URING_CMD_FIXED) &&
            command->data_len != 0) {
            entry->__pad1 = 1;
            fputs("spoilt a command\n", stderr);
        }
    }
    return submit(ring);
}
