/* The parts of Linux that the eBPF programs use, declared by hand so that the build needs no kernel header.
 */
#pragma once

#include "watch.h"

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define RELOCATED __attribute__((preserve_access_index))
#define INLINE static inline __attribute__((always_inline))
/* The verifier checks a global function once, and not again for each call. */
#define GLOBAL __attribute__((noinline))
#define HAS_FIELD(field) __builtin_preserve_field_info(field, FIELD_EXISTS)

/* libbpf finds the offsets of these fields at load time. */
struct block_device {
    u64 bd_start_sect;
    u32 bd_dev;
    struct gendisk *bd_disk;
} RELOCATED;

struct gendisk {
    char disk_name[WATCH_NAME_BYTES];
    struct block_device *part0;
    void *private_data;
} RELOCATED;

struct request_queue {
    struct gendisk *disk;
} RELOCATED;

struct page {
    struct address_space *mapping;
} RELOCATED;

struct bio_vec {
    struct page *bv_page;
} RELOCATED;

struct bvec_iter {
    u64 bi_sector;
    u32 bi_size;
} RELOCATED;

struct bio {
    struct bio *bi_next;
    struct block_device *bi_bdev;
    u32 bi_opf;
    struct bvec_iter bi_iter;
    void *bi_private;
    struct bio_vec *bi_io_vec;
} RELOCATED;

struct request {
    struct request_queue *q;
    u32 cmd_flags;
    u32 __data_len;
    u64 __sector;
    struct bio *bio;
} RELOCATED;

/* What the SCSI layer keeps after a request. */
struct scsi_cmnd {
    u8 cmnd[32];
} RELOCATED;

struct task_struct {
    u32 flags;
} RELOCATED;

/* The private data of a device-mapper disk. */
struct mapped_device {
    void *map;
} RELOCATED;

enum {
    OPERATION_MASK = 0xff,
    OP_READ = 0,
    OP_WRITE = 1,
    OP_FLUSH = 2,
    OP_DISCARD = 3,
    OP_SECURE_ERASE = 5,
    OP_WRITE_ZEROES = 9,
    OP_DRIVER_IN = 34,
    OP_DRIVER_OUT = 35,

    TASK_IS_KERNEL_THREAD = 0x00200000,

    TYPE_SIZE = 1,    /* what __builtin_preserve_type_info is asked for */
    FIELD_EXISTS = 2, /* what __builtin_preserve_field_info is asked for */

    MAP_HASH = 1,
    MAP_ARRAY = 2,
    MAP_LRU_HASH = 9,
    MAP_MMAPABLE = 1 << 10,
    UPDATE_ANY = 0,
    UPDATE_IF_ABSENT = 1,
};

/* NOLINTBEGIN(performance-no-int-to-ptr): the kernel's helpers are called by their numbers */
static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const map_update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static long (*const map_delete)(void *map, const void *key) = (void *)3;
static u32 (*const processor_number)(void) = (void *)8;
static const struct task_struct *(*const current_task)(void) = (void *)35;
static long (*const read_kernel)(void *into, u32 bytes, const void *from) = (void *)113;
/* Calls `callback(step, context)` until it returns 1. Gives the number of calls, or a negative errno. */
static long (*const loop)(u32 count, void *callback, void *context, u64 flags) = (void *)181;
/* NOLINTEND(performance-no-int-to-ptr) */

/* The index for which `callback` first returns 1. The callback must return 1 at the end of its list. */
INLINE u32 search(u32 capacity, void *callback, void *context)
{
    return (u32)loop(capacity + 1, callback, context, 0) - 1;
}
