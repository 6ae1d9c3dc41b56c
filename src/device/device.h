/* A file, a block device or an NVMe namespace. All three are reached through the device_* functions, which
 * dispatch to the tables in device/operations.h. open.c opens a device, and device.c has the rest. */
#pragma once

#include "base/disk.h"
#include "base/payload.h"
#include "base/task.h"
#include "device/pool.h"
#include "nvme/identify.h"

#include <limits.h>
#include <sys/stat.h>

enum operation {
    OP_READ,
    OP_WRITE,
    OP_ZERO,       /* guarantees zeros */
    OP_ZERO_UNMAP, /* guarantees zeros, and deallocates where it can */
    OP_DISCARD,    /* guarantees nothing */
    OP_FLUSH,
};

enum outcome {
    OUTCOME_DONE,
    OUTCOME_SHORT,       /* only `moved` bytes were transferred, and more than none */
    OUTCOME_TRANSIENT,   /* worth trying again */
    OUTCOME_UNSUPPORTED, /* the device lacks this operation */
    OUTCOME_UNWRITTEN,   /* a read met a deallocated block, which this device treats as an error; this is
                            certain only if one block was read `is_isolated` */
    OUTCOME_FAILED,
};

/* One command. Offsets and lengths are whole blocks, within the device's limits. */
struct request {
    enum operation operation;
    uint64_t offset;
    uint64_t length;
    struct payload payload;     /* OP_DISCARD: a page of scratch memory */
    const struct range *ranges; /* OP_DISCARD */
    uint32_t range_count;

    bool is_isolated; /* the kernel must not merge it with its neighbours, whose failure it would share */

    /* The device's answer. */
    enum outcome outcome;
    uint64_t moved;
    int32_t result; /* a negative errno or an NVMe status */

    /* Private to the back end. These start zeroed. */
    uint32_t resends;
    bool was_direct;            /* it was submitted with O_DIRECT */
    uint8_t *metadata_transfer; /* see device/metadata_transfer.h */
    struct request *next;
};

/* Who can say what a block device that is not NVMe has allocated. */
struct provider {
    enum {
        PROVIDER_NONE,
        PROVIDER_THIN_POOL, /* `node` is a thin volume */
        PROVIDER_SCSI,      /* `node` takes SCSI commands */
    } kind;
    dev_t node;           /* the device itself, or one under it */
    uint64_t start_bytes; /* where the device starts in `node` */
    const char *why_none; /* NULL unless a thin device cannot be asked */
};

struct device {
    const char *name; /* as the user gave it */
    struct disk disk;
    struct limits limits;
    uint64_t block_bytes;         /* of I/O; for a file a page, and the last one may be cut short */
    uint64_t origin_bytes;        /* where a partition starts on its disk */
    enum nsclone_io io;           /* the path of reads and writes */
    struct text io_reason;        /* why that path was chosen */
    bool zeroes_by_nvme_commands; /* and not by asking the kernel */
    const char *obstacle; /* why its contents cannot be copied whole, so that it takes no requests; or NULL */

    /* The file or block node; the generic node if there is no block node; -1 for a device that has only a
     * link. It is for locks, and for libraries that need a descriptor. */
    int fd;
    struct stat status;
    char sysfs[PATH_MAX]; /* its directory there; empty if it has none */

    bool is_thin;          /* a block device, not NVMe, on which only what is written takes space */
    bool holes_may_change; /* a write may turn zeros into old data, at an unknown distance from the write */
    bool lies_in_pool;     /* in a thin pool, even where `thin_volume` cannot tell which */
    bool lies_on_md;
    struct thin_volume thin_volume;
    struct provider provider;

    struct namespace_info drive; /* what Identify says of the whole namespace, with the drive's own limits */
    struct text why_no_identify; /* for a namespace that does not answer Identify */
    bool has_zone_extensions;
    bool needs_nvme_commands; /* the block node cannot carry all that the namespace holds */

    /* Private to src/device. */
    const struct device_ops *operations;
    struct backend *backend; /* NULL if there is an obstacle */
    struct link *link;       /* NULL unless the device answers Identify */
};

/* A claim is an exclusive open (O_EXCL) of a block device. It keeps others from mounting the device. */
enum access {
    ACCESS_UNCLAIMED, /* takes no claim */
    ACCESS_READ,      /* claims the device if it is free */
    ACCESS_WRITE,     /* refuses a device that is in use */
};

/* False only if nothing has this name. */
bool device_exists(const char *name);
/* Opens whatever `name` is. The name must outlive the device. *claimed, if given, says whether the claim was
 * taken. */
struct device *device_open(struct task *task, const char *name, enum access access, enum nsclone_io io,
                           bool *claimed, struct error *error) MUST_CHECK;
/* A regular file that is open already. `fd` stays the caller's. */
struct device *device_from_file(struct task *task, const char *name, int fd, enum nsclone_io io,
                                struct error *error) MUST_CHECK;
/* A namespace with no Linux node. Takes over the link, on failure too. */
struct device *device_from_link(const char *name, struct link *link, uint32_t nsid,
                                struct error *error) MUST_CHECK;
/* Accepts NULL. */
void device_close(struct device *device);
DEFINE_CLEANUP(device_close, struct device)

/* The next three are for one thread at a time, with at most RING_DEPTH requests in flight. A request and its
 * memory are the device's until it is reaped. */
void device_submit(struct device *device, struct request *request);
/* Gives one answered request, or NULL as ring_reap does. Returns an errno if the device cannot go on. */
int device_reap(struct device *device, bool wait, struct request **request);
/* Announces the memory in which most transfers will lie; NULL withdraws it. Nothing may be in flight. */
void device_register_area(struct device *device, uint8_t *area, size_t bytes);

/* Reads whole blocks from the file or block node into page-aligned memory, without retries. It is for small
 * things, such as a superblock. */
bool device_read(const struct device *device, uint64_t offset, uint8_t *data, size_t bytes) MUST_CHECK;
/* Writes back what the kernel has cached for this node. device_settle does so for related nodes too. */
bool device_write_back(const struct device *device, struct error *error) MUST_CHECK;
/* The first range from `offset` on that is no hole, or an empty range. Only a file has holes. */
bool device_find_data(const struct device *device, uint64_t offset, struct range *data,
                      struct error *error) MUST_CHECK;
/* Fails unless the device is a file. */
bool device_resize(struct device *device, uint64_t size_bytes, struct error *error) MUST_CHECK;
/* Makes whole blocks fail when they are read. Does nothing if `limits.mark_unreadable` is 0, and clears that
 * limit if the drive refuses. */
bool device_mark_unreadable(struct device *device, struct range range, struct error *error) MUST_CHECK;

/* Whether it is a namespace, or a partition of one, to which we may send Identify. Only then is `drive`
 * filled in, and may the next four be called. An `lba` counts from the start of the namespace, and an int32_t
 * result is as in nvme/link.h. */
bool device_answers_identify(const struct device *device);
/* From `lba` to the end of the namespace. These two may run beside I/O, from any thread. */
int32_t device_get_lba_status(const struct device *device, enum lba_query query, uint64_t lba, uint8_t *reply,
                              uint32_t bytes) MUST_CHECK;
uint64_t device_count_used_blocks(const struct device *device); /* as identify_used_blocks */
/* These two are for a zoned namespace. `start` is the zone's, in bytes. */
int32_t device_report_zones(const struct device *device, uint64_t lba, uint8_t *reply,
                            uint32_t bytes) MUST_CHECK;
bool device_act_on_zone(const struct device *device, uint64_t start, enum zone_action action,
                        struct error *error) MUST_CHECK;

/* NULL unless it is a namespace under the Linux driver. */
struct paths *device_paths(const struct device *device);
/* Whether the device is this file or node, or a partition of it, or a loop device on it. */
bool device_lies_on(const struct device *device, const struct stat *object);
/* "/dev/nvme0n1 (model, serial S, 1.0 TiB)" */
struct text device_describe(const struct device *device);

/* The sysfs directory of the whole disk, into PATH_MAX bytes. */
void block_disk_directory(const struct device *device, char *directory);
