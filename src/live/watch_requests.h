/* The eBPF programs for disks that take requests. When a request completes, one marks whatever the request
 * may have changed. A kernel may skip that program, so another looks at each request when it is issued. It
 * remembers a write until that is seen to complete, and marks at once what other requests may change. */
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

    SCSI_COMMAND_BYTES = 16,
    SCSI_TEST_UNIT_READY = 0x00,
    SCSI_START_STOP_UNIT = 0x1b,
    SCSI_PREVENT_REMOVAL = 0x1e,
    SCSI_SYNCHRONIZE_CACHE_10 = 0x35,
    SCSI_ATA_PASS_THROUGH_16 = 0x85,
    SCSI_SYNCHRONIZE_CACHE_16 = 0x91,
    SCSI_ATA_PASS_THROUGH_12 = 0xa1,
    ATA_SMART = 0xb0,
    ATA_STANDBY_IMMEDIATE = 0xe0, /* followed by Idle Immediate and Standby */
    ATA_IDLE = 0xe3,
    ATA_CHECK_POWER_MODE = 0xe5,
    ATA_FLUSH_CACHE = 0xe7,
    ATA_FLUSH_CACHE_EXT = 0xea,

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
    record_change(discard->disk, sector << WATCH_SECTOR_SHIFT, bytes, 0);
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
        record_change(disk, request->__sector << WATCH_SECTOR_SHIFT, bytes, 0);
    loop(DISCARD_RANGES_MAX, record_next_bio, &discard, 0);
    if (discard.bio != 0)
        count_unknown_write();
}

/* The verifier allows no arithmetic on a pointer, but takes one whose bytes were swapped for a number. Two
 * swaps give the address back. A copy through read_kernel would do too, but slows every write. */
INLINE u64 address_of(const struct request *request)
{
    u64 address = (u64)request;

    __asm__("%0 = be64 %0; %0 = be64 %0" : "+r"(address));
    return address;
}

/* A driver's private data follows a request in memory. */
INLINE const void *private_data_of(const struct request *request)
{
    const u32 request_bytes = __builtin_preserve_type_info(*(struct request *)0, TYPE_SIZE);

    return (const void *)(address_of(request) + request_bytes); /* NOLINT(performance-no-int-to-ptr) */
}

/* The NVMe driver's starts with a pointer to the command. */
INLINE int read_entry(const struct request *request, struct nvme_entry *entry)
{
    const void *command = 0;

    read_kernel(&command, sizeof command, private_data_of(request));
    return read_kernel(entry, sizeof *entry, command) == 0;
}

INLINE int is_harmless_ata(u8 command)
{
    return command == ATA_SMART || command == ATA_CHECK_POWER_MODE || command == ATA_FLUSH_CACHE ||
           command == ATA_FLUSH_CACHE_EXT || (command >= ATA_STANDBY_IMMEDIATE && command <= ATA_IDLE);
}

/* smartd, udisks and multipathd send such commands without data all day long. */
INLINE int is_harmless_scsi(const struct request *request)
{
    const struct scsi_cmnd *scsi = private_data_of(request);
    u8 command[SCSI_COMMAND_BYTES];

    if (!HAS_FIELD(scsi->cmnd) || read_kernel(command, sizeof command, &scsi->cmnd) != 0)
        return 0;
    if (command[0] == SCSI_ATA_PASS_THROUGH_16)
        return is_harmless_ata(command[14]);
    if (command[0] == SCSI_ATA_PASS_THROUGH_12)
        return is_harmless_ata(command[9]);
    return command[0] == SCSI_TEST_UNIT_READY || command[0] == SCSI_START_STOP_UNIT ||
           command[0] == SCSI_PREVENT_REMOVAL || command[0] == SCSI_SYNCHRONIZE_CACHE_10 ||
           command[0] == SCSI_SYNCHRONIZE_CACHE_16;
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
    const u32 number = disk->part0->bd_dev;

    if (number == state.layout.disks[0].number)
        return 0;

    const int found = state.layout.disk_count > 1 ? find_disk(number) : -1;
    struct name name;

    if (found >= 0 || disk->disk_name[0] != 'n')
        return found;
    if (read_kernel(&name, sizeof name, disk->disk_name) != 0)
        count_unknown_write();

    const u32 index = search(WATCH_DISKS_MAX, is_named, &name);

    return index < state.layout.disk_count ? (int)index : -1;
}

/* Linux labels a SCSI command without data as OP_DRIVER_IN, though it may zero or format the disk. */
INLINE int is_harmless(const struct request *request, u32 disk, u32 bytes)
{
    const u32 operation = request->cmd_flags & OPERATION_MASK;

    if (operation == OP_DRIVER_IN)
        return bytes != 0 || (state.layout.disks[disk].is_scsi && is_harmless_scsi(request));
    return operation == OP_READ || operation == OP_FLUSH;
}

INLINE int is_plain_write(u32 operation)
{
    return operation == OP_WRITE || operation == OP_WRITE_ZEROES;
}

INLINE void record_write(u32 disk, u64 start, u32 bytes)
{
    const struct watch_window *window = &state.layout.windows[0];
    const u64 source_start = window->source_start + start - window->start;

    if (settings.bio_disk != 0 || window->disk != disk || !window->is_placed || start < window->start ||
        start + bytes > window->end || !dirty_quickly(source_start, source_start + bytes))
        record_change(disk, start, bytes, 0);
}

INLINE void inspect_other_than_write(const struct request *request, u32 index, u32 bytes)
{
    const struct watch_disk *disk = &state.layout.disks[index];
    const u32 operation = request->cmd_flags & OPERATION_MASK;

    if (operation == OP_DISCARD || operation == OP_SECURE_ERASE)
        record_discard(request, index, bytes);
    else if (disk->kind == WATCH_NVME &&
             (operation == OP_DRIVER_IN || (operation == OP_DRIVER_OUT && disk->keeps_commands)))
        inspect_passthrough(request, index, disk->lba_shift);
    else if (!is_harmless(request, index, bytes))
        count_unknown_write();
}

/* A flush may be a write of no bytes. */
INLINE void note_if_written(const struct request *request, u32 index, u32 bytes)
{
    if (bytes != 0 && !state.was_written[index] && !is_harmless(request, index, bytes))
        state.was_written[index] = 1;
}

INLINE void inspect_request(const struct request *request, u32 index, u32 bytes)
{
    note_if_written(request, index, bytes);
    if (is_plain_write(request->cmd_flags & OPERATION_MASK))
        record_write(index, request->__sector << WATCH_SECTOR_SHIFT, bytes);
    else
        inspect_other_than_write(request, index, bytes);
}

/* The kernel's counters leave such commands out. */
INLINE int is_passthrough(u32 operation)
{
    return operation == OP_DRIVER_IN || operation == OP_DRIVER_OUT;
}

/* The count comes after the marks and before the forgetting, as unseen_writes.c expects. */
INLINE void account_for_request(const struct request *request, u32 index, u32 bytes)
{
    const u32 operation = request->cmd_flags & OPERATION_MASK;
    const u64 address = address_of(request);

    if (is_plain_write(operation) || operation == OP_DISCARD || operation == OP_SECURE_ERASE)
        count_completed(bytes);
    if (is_plain_write(operation) && bytes != 0 && leave_seat(address))
        return;
    if (is_plain_write(operation) ? bytes != 0
                                  : is_passthrough(operation) && !is_harmless(request, index, bytes))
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
        if (is_passthrough(operation))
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
        account_for_request(request, (u32)index % WATCH_DISKS_MAX, (u32)arguments[2]);
    return 0;
}

/* Either the driver tries the same request again, or an earlier one at its address has completed unseen. */
GLOBAL int retire_earlier(u64 start, u64 end, u32 is_same)
{
    if (start == end)
        count_unknown_write();
    dirty_on_disk(start, end);
    if (!is_same)
        count_completed(end - start);
    return 0;
}

INLINE void remember_in_map(u64 address, struct watch_range range)
{
    struct watch_range *earlier = map_lookup(&in_flight, &address);

    if (earlier == 0) {
        if (map_update(&in_flight, &address, &range, UPDATE_IF_ABSENT) != 0)
            count_unknown_write();
        return;
    }
    retire_earlier(earlier->start, earlier->end, earlier->start == range.start && earlier->end == range.end);
    *earlier = range;
}

INLINE int remember_in_seat(u64 address, u64 sector, u64 sectors)
{
    struct watch_seat *seat = take_seat(address);
    const u64 write = sector << WATCH_SEAT_LENGTH_BITS | sectors;

    if (seat == 0 || sectors == 0 || sectors >> WATCH_SEAT_LENGTH_BITS != 0 ||
        write >> WATCH_SEAT_LENGTH_BITS != sector)
        return 0;

    const u64 earlier = *(volatile u64 *)&seat->write;
    const struct watch_range range = watch_seat_range(earlier);

    if (earlier != 0)
        retire_earlier(range.start, range.end, earlier == write);
    *(volatile u64 *)&seat->write = write;
    return 1;
}

INLINE void remember_request(const struct request *request, u64 bytes)
{
    const u64 address = address_of(request);
    const u64 sector = request->__sector;

    if (!remember_in_seat(address, sector, bytes >> WATCH_SECTOR_SHIFT))
        remember_in_map(address, (struct watch_range){sector << WATCH_SECTOR_SHIFT,
                                                      (sector << WATCH_SECTOR_SHIFT) + bytes});
}

SECTION("tp_btf/block_rq_issue") int on_request_issued(const u64 *arguments)
{
    const struct request *request = (const void *)arguments[0]; /* NOLINT(performance-no-int-to-ptr) */
    const u32 operation = request->cmd_flags & OPERATION_MASK;

    /* Under a volume or an array, any other request began as a bio, and was checked then. */
    if (operation == OP_READ || (settings.bio_disk != 0 && !is_passthrough(operation)))
        return 0;

    const struct gendisk *disk = request->q->disk;
    const u32 bytes = request->__data_len;

    if (disk == 0) {
        if (is_passthrough(operation))
            inspect_admin(request);
        return 0;
    }

    const int index = find_disk_or_path(disk);

    if (index < 0)
        return 0;
    note_if_written(request, (u32)index % WATCH_DISKS_MAX, bytes);
    if (is_plain_write(operation)) {
        if (index == 0 && bytes != 0)
            remember_request(request, bytes);
        return 0;
    }
    inspect_other_than_write(request, (u32)index % WATCH_DISKS_MAX, bytes);
    if (index == 0 && is_passthrough(operation) && !is_harmless(request, 0, bytes))
        remember_in_map(address_of(request), (struct watch_range){0});
    return 0;
}
