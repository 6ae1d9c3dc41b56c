/* The eBPF programs for device-mapper and md, which take bios and no requests.
 *
 * A bio shows its whole range only when it is queued, which is too early to mark it. So the range is
 * remembered, and marked when the bio completes. The programs also notice bios that reach the devices under
 * the source without having come through it. */
#pragma once

#include "watch_in_flight.h"

enum {
    SPLITS_MAX = 8 /* how often the piece of a bio may have been split again */
};

/* The writes that a device of the layout is about to queue on a lower one: the first sector, by the address
 * of the bio. A bio that md passes on is never queued again, so old entries must give way. */
SECTION(".maps") struct {
    int (*type)[MAP_LRU_HASH];
    int (*max_entries)[1];
    u64 *key;
    u64 *value;
} handed_down;

INLINE u32 operation_of(const struct bio *bio)
{
    return bio->bi_opf & OPERATION_MASK;
}

INLINE u32 disk_number_of(const struct bio *bio)
{
    return bio->bi_bdev->bd_disk->part0->bd_dev;
}

INLINE struct watch_range range_of(const struct bio *bio)
{
    const u64 start = bio->bi_iter.bi_sector << WATCH_SECTOR_SHIFT;

    return (struct watch_range){start, start + bio->bi_iter.bi_size};
}

/* Writes to the source */

INLINE void remember_write(const struct bio *bio, u64 address)
{
    const u32 operation = operation_of(bio);
    const struct watch_range range = range_of(bio);

    if (operation != OP_WRITE && operation != OP_WRITE_ZEROES && operation != OP_DISCARD &&
        operation != OP_SECURE_ERASE) {
        count_unknown_write();
        return;
    }
    if (map_update(&in_flight, &address, &range, UPDATE_IF_ABSENT) == 0)
        return;

    /* Either the map is full, or an earlier bio at this address has completed unseen. */
    struct watch_range *earlier = map_lookup(&in_flight, &address);

    if (earlier == 0) {
        count_unknown_write();
        return;
    }
    dirty_on_disk(earlier->start, earlier->end);
    *earlier = range;
}

/* False if the write is not remembered. The mark comes first, so that the write always shows in one place. */
INLINE int finish_write(u64 address)
{
    const struct watch_range *range = map_lookup(&in_flight, &address);

    if (range == 0)
        return 0;
    dirty_on_disk(range->start, range->end);
    map_delete(&in_flight, &address);
    return 1;
}

/* A piece that was split off a bio points to that bio, which completes only after all its pieces. */
INLINE int is_piece_of_remembered_write(const struct bio *bio)
{
    const u64 start = range_of(bio).start;
    const struct bio *parent = 0;

    read_kernel(&parent, sizeof(void *), &bio->bi_private);
    for (int splits = 0; splits < SPLITS_MAX && parent != 0; splits++) {
        const struct watch_range *range = map_lookup(&in_flight, &parent);

        if (range != 0)
            return range->start <= start && start < range->end;
        read_kernel(&parent, sizeof(void *), &parent->bi_private);
    }
    return 0;
}

INLINE int is_write_to_source(const struct bio *bio)
{
    return operation_of(bio) != OP_READ && disk_number_of(bio) == settings.bio_disk;
}

/* A pass may have read the blocks of a bypassing write since it was queued, so its completion counts again.
 */
INLINE void finish_bypass(const struct bio *bio, u64 address)
{
    if (state.bypassing_writes != 0 && operation_of(bio) != OP_READ && finish_write(address))
        __sync_fetch_and_add(&state.bypassing_writes, 1);
}

/* A write that is not remembered was queued before the programs were attached. What is left of its range by
 * now may be only the last piece. */
SECTION("tp_btf/block_bio_complete") int on_bio_done(const u64 *arguments)
{
    const struct bio *bio = (const void *)arguments[1]; /* NOLINT(performance-no-int-to-ptr) */

    if (!is_write_to_source(bio))
        finish_bypass(bio, arguments[1]);
    else if (!finish_write(arguments[1]) && !is_piece_of_remembered_write(bio))
        count_unknown_write();
    return 0;
}

/* Linux skips a program that is already running on the same processor. That is common here, because bios
 * complete both in threads and in the interrupts of those threads. This second program then stands in. */
SECTION("tp_btf/block_bio_complete") int on_bio_done_spare(const u64 *arguments)
{
    const struct bio *bio = (const void *)arguments[1]; /* NOLINT(performance-no-int-to-ptr) */

    if (is_write_to_source(bio))
        finish_write(arguments[1]);
    else
        finish_bypass(bio, arguments[1]);
    return 0;
}

/* Writes to the devices under the source */

static long is_neighbour(u32 index, const u32 *number)
{
    return index >= state.neighbours.count ||
           state.neighbours.numbers[index % WATCH_NEIGHBOURS_MAX] == *number;
}

/* Device-mapper and md announce each bio that they pass down, just before they queue it. */
SECTION("tp_btf/block_bio_remap") int on_bio_remapped(const u64 *arguments)
{
    const struct bio *bio = (const void *)arguments[0]; /* NOLINT(performance-no-int-to-ptr) */
    const u64 address = arguments[0];
    u32 upper = (u32)arguments[1];

    /* A partition announces its bios too, under its own number. */
    if (operation_of(bio) == OP_READ || bio->bi_iter.bi_size == 0 || upper == bio->bi_bdev->bd_dev)
        return 0;

    const int lower = find_disk(disk_number_of(bio));
    const u64 sector = bio->bi_bdev->bd_start_sect + bio->bi_iter.bi_sector;

    if (lower <= 0)
        return 0;
    if (find_disk(upper) >= 0 ||
        (kind_of(lower) == WATCH_THIN_POOL &&
         search(WATCH_NEIGHBOURS_MAX, is_neighbour, &upper) < state.neighbours.count))
        map_update(&handed_down, &address, &sector, UPDATE_ANY);
    return 0;
}

INLINE int was_handed_down(const struct bio *bio, u64 address)
{
    const u64 *sector = map_lookup(&handed_down, &address);

    if (sector == 0)
        return 0;

    const int is_same_bio = *sector == bio->bi_iter.bi_sector;

    map_delete(&handed_down, &address);
    return is_same_bio;
}

/* A thin pool zeroes, copies and discards chunks unannounced, which changes no volume's contents. It does so
 * in kernel threads, with pages that belong to no file and to no process. */
INLINE int is_upkeep_of_pool(const struct bio *bio)
{
    const struct bio_vec *vector = 0;
    const struct page *page = 0;
    const void *owner = 0;
    u32 flags = 0;

    read_kernel(&flags, sizeof flags, &current_task()->flags);
    if ((flags & TASK_IS_KERNEL_THREAD) == 0 || !HAS_FIELD(vector->bv_page) || !HAS_FIELD(page->mapping))
        return 0;
    if (operation_of(bio) != OP_WRITE)
        return 1;
    read_kernel(&vector, sizeof(void *), &bio->bi_io_vec);
    read_kernel(&page, sizeof(void *), &vector->bv_page);
    return read_kernel(&owner, sizeof owner, &page->mapping) == 0 && owner == 0;
}

struct lower_write {
    struct watch_range range;
    u32 disk;
};

static long is_overlapped(u32 index, const struct lower_write *write)
{
    const struct watch_window *window = &state.layout.windows[index % WATCH_WINDOWS_MAX];

    if (index >= state.layout.window_count)
        return 1;
    if (window->disk == write->disk && window->start < write->range.end && write->range.start < window->end)
        return 1;
    return 0;
}

INLINE void check_lower_write(const struct bio *bio, u64 address, int disk)
{
    struct lower_write write = {range_of(bio), (u32)disk};

    if (bio->bi_iter.bi_size == 0 || was_handed_down(bio, address) ||
        search(WATCH_WINDOWS_MAX, is_overlapped, &write) >= state.layout.window_count)
        return;
    if (kind_of(disk) == WATCH_THIN_POOL && is_upkeep_of_pool(bio))
        return;
    __sync_fetch_and_add(&state.bypassing_writes, 1);

    /* A disk that takes requests reports no completed bios. The tracker waits for that disk instead. */
    if (kind_of(disk) != WATCH_PLAIN && kind_of(disk) != WATCH_NVME)
        map_update(&in_flight, &address, &(struct watch_range){0}, UPDATE_IF_ABSENT);
}

/* The tracker compares the tables only now and then, so it would miss a table that came and went. What was
 * read through that table may be wrong. False if the kernel does not describe device-mapper. */
INLINE int check_table(const struct bio *bio, int disk)
{
    u64 *known = &state.mapper_tables[(u32)disk % WATCH_DISKS_MAX];
    const struct mapped_device *mapped = 0;
    u64 table = 0;

    if (!HAS_FIELD(mapped->map))
        return 0;
    read_kernel(&mapped, sizeof(void *), &bio->bi_bdev->bd_disk->private_data);
    read_kernel(&table, sizeof table, &mapped->map);
    if (*known == table)
        return 1;
    if (*known != 0)
        count_unknown_write();
    *known = table;
    return 1;
}

SECTION("tp_btf/block_bio_queue") int on_bio_queued(const u64 *arguments)
{
    const struct bio *bio = (const void *)arguments[0]; /* NOLINT(performance-no-int-to-ptr) */
    const u32 number = disk_number_of(bio);
    const int is_write = operation_of(bio) != OP_READ;
    const int disk = find_disk(number);

    if (number == settings.bio_disk && is_write)
        remember_write(bio, arguments[0]);
    if (disk < 0)
        return 0;
    if (disk > 0 && is_write)
        check_lower_write(bio, arguments[0], disk);
    if (kind_of(disk) == WATCH_MAPPER && !check_table(bio, disk))
        return 0;
    if (disk == 0 && !state.has_seen_io)
        state.has_seen_io = 1;
    return 0;
}
