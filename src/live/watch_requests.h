/* The eBPF programs for disks that take requests. When a request completes, one marks whatever the request
 * may have changed. A kernel may skip that program without a word, so another remembers each write when it is
 * issued. */
#pragma once

#include "watch_in_flight.h"

/* The start of an NVMe command (a submission queue entry). */
struct nvme_entry {
    u8 opcode;
    u8 unused[39];
    u64 lba;
    u16 blocks; /* the number of blocks, less one */
};

enum {
    NVME_FLUSH = 0x00,
    NVME_WRITE = 0x01,
    NVME_READ = 0x02,
    NVME_WRITE_UNCORRECTABLE = 0x04,
    NVME_COMPARE = 0x05,
    NVME_WRITE_ZEROES = 0x08,
    NVME_VERIFY = 0x0c,
    NVME_RESERVATION_REPORT = 0x0e,
    NVME_ADMIN_FORMAT = 0x80,
    NVME_ADMIN_SECURITY_SEND = 0x81, /* which can throw away a drive's key */
    NVME_ADMIN_SANITIZE = 0x84,

    DISCARD_RANGES_MAX = 256,
};

/* Bytes of a disk that a request has changed. */
struct change {
    u64 start;
    u64 end;
    u32 disk;
    u32 is_passthrough;
};

static long record_in_window(u32 index, const struct change *change)
{
    const struct watch_window *window = &state.layout.windows[index % WATCH_WINDOWS_MAX];
    const u64 start = change->start > window->start ? change->start : window->start;
    const u64 end = change->end < window->end ? change->end : window->end;

    if (window->disk != change->disk || start >= end)
        return 0;

    /* In a window that is not placed, other requests began as bios, and were checked then. */
    if (window->is_placed)
        dirty_bytes(window->source_start + start - window->start, window->source_start + end - window->start);
    else if (change->is_passthrough)
        count_unknown_write();
    return 0;
}

GLOBAL int record_change(u32 disk, u64 start, u64 bytes, u32 is_passthrough)
{
    struct change change = {start, start + bytes, disk, is_passthrough};

    if (loop(state.layout.window_count, record_in_window, &change, 0) < 0)
        count_unknown_write();
    return 0;
}

struct discard {
    struct bio *bio; /* the next one */
    u32 disk;
};

static long record_next_bio(u32 step, struct discard *discard)
{
    const struct bio *bio = discard->bio;
    u64 sector = 0;
    u32 bytes = 0;

    (void)step;
    if (bio == 0 || read_kernel(&sector, sizeof sector, &bio->bi_iter.bi_sector) != 0 ||
        read_kernel(&bytes, sizeof bytes, &bio->bi_iter.bi_size) != 0)
        return 1;
    record_change(discard->disk, sector << SECTOR_SHIFT, bytes, 0);
    if (read_kernel(&discard->bio, sizeof(void *), &bio->bi_next) != 0)
        count_unknown_write();
    return 0;
}

/* One request may discard ranges that lie apart. */
INLINE void record_discard(const struct request *request, u32 disk, u32 bytes)
{
    struct discard discard = {.disk = disk};

    read_kernel(&discard.bio, sizeof(void *), &request->bio);
    if (discard.bio == 0)
        record_change(disk, request->__sector << SECTOR_SHIFT, bytes, 0);
    loop(DISCARD_RANGES_MAX, record_next_bio, &discard, 0);
    if (discard.bio != 0)
        count_unknown_write();
}

/* The NVMe driver's private data follows a request in memory, and starts with a pointer to the command. */
INLINE int read_entry(const struct request *request, struct nvme_entry *entry)
{
    const u32 request_bytes = __builtin_preserve_type_info(*(struct request *)0, TYPE_SIZE);
    const void *command = 0;
    u64 address = 0;

    read_kernel(&address, sizeof address, &request);
    read_kernel(&command, sizeof command,
                (const void *)(address + request_bytes)); /* NOLINT(performance-no-int-to-ptr) */
    return read_kernel(entry, sizeof *entry, command) == 0;
}

INLINE void inspect_passthrough(const struct request *request, u32 disk, u32 lba_shift)
{
    struct nvme_entry entry;
    const u32 opcode = read_entry(request, &entry) ? entry.opcode : ~0U;

    if (opcode == NVME_WRITE || opcode == NVME_WRITE_ZEROES || opcode == NVME_WRITE_UNCORRECTABLE)
        record_change(disk, entry.lba << lba_shift, (entry.blocks + 1ULL) << lba_shift, 1);
    else if (opcode != NVME_READ && opcode != NVME_FLUSH && opcode != NVME_COMPARE && opcode != NVME_VERIFY &&
             opcode != NVME_RESERVATION_REPORT)
        count_unknown_write();
}

static long is_namespace(u32 index, const void *unused)
{
    (void)unused;
    return index >= state.layout.disk_count || state.layout.disks[index % WATCH_DISKS_MAX].kind == WATCH_NVME;
}

/* An admin command belongs to no disk, so a destructive command to any drive counts. */
INLINE void inspect_admin(const struct request *request)
{
    struct nvme_entry entry;

    if (search(WATCH_DISKS_MAX, is_namespace, 0) < state.layout.disk_count && read_entry(request, &entry) &&
        (entry.opcode == NVME_ADMIN_FORMAT || entry.opcode == NVME_ADMIN_SECURITY_SEND ||
         entry.opcode == NVME_ADMIN_SANITIZE))
        count_unknown_write();
}

struct name {
    char letters[WATCH_NAME_BYTES];
} __attribute__((aligned(sizeof(u64))));

/* Places in the name of a request's disk, and in that of a disk of the layout. */
struct comparison {
    struct name theirs;
    u32 disk;
    u32 theirs_at;
    u32 ours_at;
};

INLINE char their_letter(const struct comparison *names, u32 step)
{
    return names->theirs.letters[(names->theirs_at + step) % WATCH_NAME_BYTES];
}

INLINE char our_letter(const struct comparison *names, u32 step)
{
    return state.layout.disks[names->disk % WATCH_DISKS_MAX].name[(names->ours_at + step) % WATCH_NAME_BYTES];
}

static long differs_or_ends(u32 step, const struct comparison *names)
{
    return their_letter(names, step) != our_letter(names, step) || our_letter(names, step) == '\0';
}

static long ends_path_number(u32 step, const struct comparison *names)
{
    return their_letter(names, step) == 'n' || their_letter(names, step) == '\0';
}

/* Moves past what the names have in common. True if that is all of both. */
INLINE int skip_common_letters(struct comparison *names)
{
    const u32 count = search(WATCH_NAME_BYTES, differs_or_ends, names);

    names->theirs_at += count;
    names->ours_at += count;
    return their_letter(names, 0) == our_letter(names, 0);
}

/* The paths of nvmeXnY are named nvmeXcZnY. Skipping the "cZ" matches them all, even those added later. */
GLOBAL int has_name(u32 disk, const struct name *name)
{
    if (name == 0)
        return 0;

    struct comparison names = {.theirs = *name, .disk = disk};

    if (skip_common_letters(&names))
        return 1;
    if (state.layout.disks[disk % WATCH_DISKS_MAX].kind != WATCH_NVME || their_letter(&names, 0) != 'c')
        return 0;
    names.theirs_at += search(WATCH_NAME_BYTES, ends_path_number, &names);
    return skip_common_letters(&names);
}

static long is_named(u32 index, const struct name *name)
{
    if (index >= state.layout.disk_count || has_name(index, name))
        return 1;
    return 0;
}

/* The index of the disk in the layout, or -1. A path to a namespace has a device number of its own. */
INLINE int find_disk_or_path(const struct gendisk *disk)
{
    const int found = find_disk(disk->part0->bd_dev);
    struct name name;

    if (found >= 0 || disk->disk_name[0] != 'n')
        return found;
    if (read_kernel(&name, sizeof name, disk->disk_name) != 0)
        count_unknown_write();

    const u32 index = search(WATCH_DISKS_MAX, is_named, &name);

    return index < state.layout.disk_count ? (int)index : -1;
}

/* Linux labels a SCSI command without data as OP_DRIVER_IN, though it may zero or format the disk. */
INLINE int is_harmless(u32 operation, u32 bytes)
{
    return operation == OP_READ || operation == OP_FLUSH || (operation == OP_DRIVER_IN && bytes != 0);
}

INLINE void inspect_request(const struct request *request, u32 index, u32 bytes)
{
    const struct watch_disk *disk = &state.layout.disks[index];
    const u32 operation = request->cmd_flags & OPERATION_MASK;

    /* A flush may complete as a write of no bytes. */
    if (bytes != 0 && !is_harmless(operation, bytes) && !state.was_written[index])
        state.was_written[index] = 1;

    if (operation == OP_WRITE || operation == OP_WRITE_ZEROES)
        record_change(index, request->__sector << SECTOR_SHIFT, bytes, 0);
    else if (operation == OP_DISCARD || operation == OP_SECURE_ERASE)
        record_discard(request, index, bytes);
    else if (disk->kind == WATCH_NVME &&
             (operation == OP_DRIVER_IN || (operation == OP_DRIVER_OUT && disk->keeps_commands)))
        inspect_passthrough(request, index, disk->lba_shift);
    else if (!is_harmless(operation, bytes))
        count_unknown_write();
}

INLINE int is_plain_write(u32 operation)
{
    return operation == OP_WRITE || operation == OP_WRITE_ZEROES;
}

/* A passthrough command that may change the disk. The kernel's counters leave it out. */
INLINE int is_uncounted(u32 operation, u32 bytes)
{
    return (operation == OP_DRIVER_IN || operation == OP_DRIVER_OUT) && !is_harmless(operation, bytes);
}

/* The count comes after the marks and before the forgetting, as unseen_writes.c expects. */
INLINE void account_for_request(u64 address, u32 operation, u32 bytes)
{
    if (is_plain_write(operation) || operation == OP_DISCARD || operation == OP_SECURE_ERASE)
        __sync_fetch_and_add(&state.completed_bytes, bytes);
    if (is_plain_write(operation) || is_uncounted(operation, bytes))
        map_delete(&in_flight, &address);
}

SECTION("tp_btf/block_rq_complete") int on_request_done(const u64 *arguments)
{
    const struct request *request = (const void *)arguments[0]; /* NOLINT(performance-no-int-to-ptr) */
    const u32 operation = request->cmd_flags & OPERATION_MASK;

    if (operation == OP_READ && state.has_seen_io)
        return 0;

    const struct gendisk *disk = request->q->disk;

    if (disk == 0) {
        if (operation == OP_DRIVER_IN || operation == OP_DRIVER_OUT)
            inspect_admin(request);
        return 0;
    }

    const int index = find_disk_or_path(disk);

    if (index < 0)
        return 0;
    if (settings.bio_disk == 0 && !state.has_seen_io)
        state.has_seen_io = 1;
    inspect_request(request, (u32)index % WATCH_DISKS_MAX, (u32)arguments[2]);
    if (settings.bio_disk == 0)
        account_for_request(arguments[0], operation, (u32)arguments[2]);
    return 0;
}

/* A write that cannot be remembered is only without this safety net. */
SECTION("tp_btf/block_rq_issue") int on_request_issued(const u64 *arguments)
{
    const struct request *request = (const void *)arguments[0]; /* NOLINT(performance-no-int-to-ptr) */
    const struct gendisk *disk = request->q->disk;
    const u64 address = arguments[0];
    const u32 operation = request->cmd_flags & OPERATION_MASK;
    const u32 placed_bytes = is_plain_write(operation) ? request->__data_len : 0;

    if ((placed_bytes == 0 && !is_uncounted(operation, request->__data_len)) || disk == 0 ||
        find_disk_or_path(disk) != 0)
        return 0;

    const u64 start = placed_bytes != 0 ? request->__sector << SECTOR_SHIFT : 0;
    const struct watch_range range = {start, start + placed_bytes};
    struct watch_range *earlier = map_lookup(&in_flight, &address);

    if (placed_bytes != 0 && !state.was_written[0])
        state.was_written[0] = 1;
    if (earlier == 0) {
        map_update(&in_flight, &address, &range, UPDATE_IF_ABSENT);
        return 0;
    }

    /* Either the driver tries the same request again, or an earlier one at this address has completed unseen.
     */
    if (earlier->start == earlier->end)
        count_unknown_write();
    dirty_on_disk(earlier->start, earlier->end);
    if (earlier->start != range.start || earlier->end != range.end)
        __sync_fetch_and_add(&state.completed_bytes, earlier->end - earlier->start);
    *earlier = range;
    return 0;
}
