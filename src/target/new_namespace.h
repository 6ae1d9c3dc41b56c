/* The namespace that --create makes. No other namespace is ever deleted. */
#pragma once

#include "device/controller.h"
#include "nvme/provision.h"

struct namespace_settings {
    uint64_t size_bytes; /* 0 leaves the choice to nsclone, for each of the two */
    uint64_t capacity_bytes;
    bool has_lba_format;
    uint32_t lba_format;
    const char *host; /* what errors call this host, if they are read on another; or NULL */
};

struct namespace_result {
    const char *controller; /* NULL until there is a plan */
    uint32_t lba_format;
    const char *lba_format_reason;
    uint64_t size_bytes;
    const char *size_reason;
    uint64_t capacity_bytes;
    const char *capacity_reason;
    uint32_t nsid;                                    /* 0 until the namespace has proved fit for use */
    char identity[sizeof((struct disk){0}.identity)]; /* set with `nsid`; may be empty */
};

/* Starts zeroed, except for `task`, `settings` and `may_be_smaller`. */
struct new_namespace {
    struct task *task;
    struct namespace_settings settings;
    bool may_be_smaller;      /* than the disk, if --size or the unallocated capacity makes it so */
    uint64_t too_small_bytes; /* after a refusal for either of these: the size that could be had */
    struct controller controller;
    struct catalog catalog;
    struct provision_request request;
    const struct lba_format *format;
    struct provision sizes[PROVISIONS_MAX]; /* that are still worth trying, best first */
    size_t size_count;
    uint32_t nsid; /* 0 while no namespace exists */
    char node[PATH_MAX];
    struct namespace_result result;
};

/* Chooses a format and sizes for a disk whose data takes up to `room_bytes`. It changes nothing on the drive.
 * `controller` and `disk` must outlive the plan. */
bool new_namespace_plan(struct new_namespace *plan, const char *controller, const struct disk *disk,
                        bool any_block_size, uint64_t room_bytes, struct error *error) MUST_CHECK;

/* Chooses the sizes again, for the next new_namespace_create. */
bool new_namespace_plan_room(struct new_namespace *plan, uint64_t room_bytes, struct error *error) MUST_CHECK;

/* Creates and attaches the namespace, and waits for its `node`. */
bool new_namespace_create(struct new_namespace *plan, struct error *error) MUST_CHECK;

/* Deletes the namespace, if it exists. Its node must be closed. Returns the drive's result. */
int32_t new_namespace_delete(struct new_namespace *plan) MUST_CHECK;

/* After a `failure`, which is otherwise NULL, deletes the namespace unless it is to be kept, and adds to the
 * error what became of it. */
void new_namespace_close(struct new_namespace *plan, bool keep, struct error *failure);

/* Adds to an error that an incomplete namespace stays, and how to delete it. `host` is NULL for this one. */
void mention_kept_namespace(struct error *error, const char *host, const char *node,
                            const struct namespace_result *created);

/* Fetches the catalog of an open controller. */
bool read_catalog(const struct controller *controller, bool expects_zones, struct catalog *catalog,
                  struct error *error) MUST_CHECK;
