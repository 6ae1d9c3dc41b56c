/* What the eBPF programs and the tracker share. The programs include no system header. docs/tracking.md
 * explains the design. */
#pragma once

typedef unsigned long long watch_word;

/* As a fraction of 2^64. Multiplying by it spreads neighbouring keys evenly. */
#define WATCH_GOLDEN_RATIO 0x9e3779b97f4a7c15ULL

/* The dirty set is an array of words: a hash table of leaves, and then a bitmap of coarse units.
 *
 * A slot of the table is 0 if it is free. Otherwise it holds a leaf's number above a bit for each page of the
 * leaf. Since a slot is one word, a program fills it and the tracker empties it with one atomic operation
 * each, and neither waits for the other. In a race a leaf may get two slots, which does no harm. */
enum {
    WATCH_SECTOR_SHIFT = 9,
    WATCH_PAGE_SHIFT = 12,
    WATCH_LEAF_SHIFT = 16,
    WATCH_LEAF_PAGES = 16,
    WATCH_PAGE_MASK = 0xffff,
};

/* Fixed before the programs are loaded. */
struct watch_settings {
    watch_word size_bytes; /* of the source */
    watch_word slot_shift; /* log2 of the slots in the table */
    watch_word unit_shift; /* log2 of the bytes that a bit of the bitmap stands for */

    /* If the source's bios are followed, the kernel's number of its whole disk; otherwise 0. */
    watch_word bio_disk;
    watch_word origin_bytes; /* where the source starts on that disk */
};

enum {
    WATCH_NAME_BYTES = 32,
    WATCH_DISKS_MAX = 128,
    WATCH_WINDOWS_MAX = 1024,
    WATCH_NEIGHBOURS_MAX = 4096,
    WATCH_IN_FLIGHT_MAX = 32768,
    WATCH_HANDED_DOWN_MAX = 8192,
    WATCH_SEAT_SHIFT = 15, /* log2 of the seats */
    WATCH_SEAT_LENGTH_BITS = 20,
    WATCH_COUNTERS = 64,
    WATCH_MINOR_BITS = 20, /* of the kernel's device numbers */
};

enum watch_disk_kind {
    WATCH_PLAIN, /* takes requests, as a SCSI disk or a loop device does */
    WATCH_NVME,
    WATCH_MD,
    WATCH_MAPPER,
    WATCH_THIN_POOL,
};

/* The source's whole disk, or a whole disk that lies under it. */
struct watch_disk {
    char name[WATCH_NAME_BYTES];
    unsigned int number; /* the kernel's */
    enum watch_disk_kind kind;
    unsigned int lba_shift; /* log2 of the bytes in a logical block of a namespace */
    /* A write's command stays intact, as on PCIe. NVMe/TCP builds the data's header over the command. */
    unsigned int keeps_commands;
    unsigned int is_scsi;
};

/* A range of a disk, in bytes, that holds data of the source. */
struct watch_window {
    watch_word start;
    watch_word end;
    watch_word source_start; /* of the same bytes in the source, if `is_placed` */
    unsigned int disk;       /* an index */
    /* A request in this window makes pages dirty. In other windows, only the devices above may write. */
    unsigned int is_placed;
};

/* What the source is made of. The first disk is the source's own. */
struct watch_layout {
    unsigned int disk_count;
    unsigned int window_count;
    struct watch_disk disks[WATCH_DISKS_MAX];
    struct watch_window windows[WATCH_WINDOWS_MAX];
};

/* The kernel's numbers of the other volumes in the layout's thin pools. */
struct watch_neighbours {
    unsigned int count;
    unsigned int numbers[WATCH_NEIGHBOURS_MAX];
};

/* A disk's requests are allocated in advance, and used again and again. So the first request whose address
 * leads to a seat keeps it, and remembers its write there at the cost of a store. Other requests use a hash
 * map. */
struct watch_seat {
    watch_word address;
    /* The first sector, above WATCH_SEAT_LENGTH_BITS for the number of sectors. 0 if none is in flight. */
    watch_word write;
};

/* Processors share few counters, and each counter has a cache line of its own. */
struct watch_counter {
    watch_word count;
    watch_word unused[7];
};

struct watch_state {
    /* The programs write these. The counters add up the bytes of the requests that the kernel counts as
     * written or discarded. */
    struct watch_counter completed_bytes[WATCH_COUNTERS]
        __attribute__((aligned(sizeof(struct watch_counter))));
    watch_word has_seen_io;                    /* of the source, reads included */
    watch_word unknown_writes;                 /* counts what may have changed any part of the source */
    watch_word bypassing_writes;               /* counts the bios that others have sent to a window */
    watch_word was_written[WATCH_DISKS_MAX];   /* a write request has been seen; the tracker clears this */
    watch_word mapper_tables[WATCH_DISKS_MAX]; /* the address of the table that the latest bio found */
    struct watch_seat seats[1 << WATCH_SEAT_SHIFT];

    /* The tracker writes these. */
    struct watch_layout layout;
    struct watch_neighbours neighbours;
};

/* In bytes of the source's whole disk. */
struct watch_range {
    watch_word start;
    watch_word end;
};

static inline watch_word watch_seat_index(watch_word address)
{
    return address * WATCH_GOLDEN_RATIO >> (64 - WATCH_SEAT_SHIFT);
}

static inline struct watch_range watch_seat_range(watch_word write)
{
    const watch_word first = write >> WATCH_SEAT_LENGTH_BITS;
    const watch_word count = write & ((1U << WATCH_SEAT_LENGTH_BITS) - 1);

    return (struct watch_range){first << WATCH_SECTOR_SHIFT, (first + count) << WATCH_SECTOR_SHIFT};
}
