/* For LD_PRELOAD. Spoils passthrough commands on their way into the ring, as some kernels do, but on demand.
 * KERNEL_FAULT says how:
 *
 *   refuse     answer EINVAL to every command with data in a registered buffer
 *   skip       report success for every third read, and never send it
 *   truncate   cut the address of every third command with other data to 32 bits
 *   misdirect  the same, in a process that has memory at such addresses
 */
#include <dlfcn.h>
#include <liburing.h>
#include <linux/nvme_ioctl.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum {
    OPCODE_READ = 2
};

static bool fault_is(const char *name)
{
    const char *fault = getenv("KERNEL_FAULT");

    return fault != NULL && strcmp(fault, name) == 0;
}

__attribute__((constructor)) static void map_low_memory(void)
{
    const uintptr_t start = 1 << 16;
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE;

    if (!fault_is("misdirect"))
        return;
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    if (mmap((void *)start, (1UL << 32) - start, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED)
        abort();
}

static bool spoil(struct io_uring_sqe *entry, struct nvme_uring_cmd *command)
{
    static _Thread_local unsigned count;
    const bool is_fixed = entry->uring_cmd_flags & IORING_URING_CMD_FIXED;

    if (fault_is("refuse") && is_fixed) {
        entry->__pad1 = 1;
        return true;
    }
    if (fault_is("skip") && command->opcode == OPCODE_READ && count++ % 3 == 0) {
        const uint64_t user_data = entry->user_data;

        *entry = (struct io_uring_sqe){.opcode = IORING_OP_NOP, .user_data = user_data};
        return true;
    }
    if ((fault_is("truncate") || fault_is("misdirect")) && !is_fixed && count++ % 3 == 0) {
        command->addr = (uint32_t)command->addr;
        return true;
    }
    return false;
}

int io_uring_submit(struct io_uring *ring)
{
    int (*submit)(struct io_uring *) = dlsym(RTLD_NEXT, "io_uring_submit");

    for (unsigned at = ring->sq.sqe_head; (ring->flags & IORING_SETUP_SQE128) && at != ring->sq.sqe_tail;
         at++) {
        struct io_uring_sqe *entry = &ring->sq.sqes[(size_t)2 * (at & ring->sq.ring_mask)];
        struct nvme_uring_cmd *command = (void *)((char *)entry + offsetof(struct io_uring_sqe, cmd));

        if (entry->opcode == IORING_OP_URING_CMD && command->data_len != 0 && spoil(entry, command))
            fputs("spoilt a command\n", stderr);
    }
    return submit(ring);
}
