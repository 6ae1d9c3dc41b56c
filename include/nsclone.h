/* libnsclone: snapshot and restore disks by copying only what is allocated.
 *
 * Each job runs to its end on the calling thread, with threads of its own beside it. The library prints
 * nothing and installs no signal handler; ignore SIGPIPE before you write an image to a pipe or migrate. Jobs
 * on different devices may run at the same time. */
#ifndef NSCLONE_H
#define NSCLONE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define NSCLONE_API __attribute__((visibility("default")))

/* How a job ended. The first six are also the exit codes of the command. */
enum nsclone_status {
    NSCLONE_OK = 0,       /* complete, checked and durable */
    NSCLONE_FAILED = 1,   /* failed while running */
    NSCLONE_USAGE = 2,    /* the arguments make no sense */
    NSCLONE_REFUSED = 3,  /* refused before anything was written */
    NSCLONE_DAMAGED = 4,  /* a damaged image, not an image, or a difference */
    NSCLONE_PARTIAL = 5,  /* finished, but some blocks are lost */
    NSCLONE_CANCELLED = 6 /* the progress callback asked to stop */
};

enum nsclone_map {
    NSCLONE_MAP_AUTO,
    NSCLONE_MAP_LBA_STATUS,
    NSCLONE_MAP_ZONES,
    NSCLONE_MAP_HOLES,
    NSCLONE_MAP_FS,
    NSCLONE_MAP_FULL
};

enum nsclone_io {
    NSCLONE_IO_AUTO,
    NSCLONE_IO_PASSTHROUGH,
    NSCLONE_IO_BLOCK,
    NSCLONE_IO_SYNC
};

/* What a restore does where the source was unallocated. */
enum nsclone_holes {
    NSCLONE_HOLES_ZERO,
    NSCLONE_HOLES_DISCARD,
    NSCLONE_HOLES_KEEP
};

enum nsclone_flag {
    NSCLONE_FORCE = 1 << 0,
    NSCLONE_PACKED = 1 << 1,
    NSCLONE_VERIFY = 1 << 2,
    NSCLONE_DRY_RUN = 1 << 3,
    NSCLONE_ALLOW_BLOCK_SIZE = 1 << 4,
    NSCLONE_EXTENTS = 1 << 5,
    NSCLONE_DROP_METADATA = 1 << 6,
    NSCLONE_RESCUE = 1 << 7,
    NSCLONE_UNREADABLE = 1 << 8,
    NSCLONE_CREATE = 1 << 9,
    NSCLONE_LBA_FORMAT = 1 << 10, /* the field `lba_format` counts */
    NSCLONE_LIVE = 1 << 11,
    NSCLONE_DELTA = 1 << 12,
    NSCLONE_SALVAGE = 1 << 13,
    NSCLONE_FINAL = 1 << 14,
    NSCLONE_EXISTING = 1 << 15
};

enum nsclone_note {
    NSCLONE_NOTE_DETAIL,
    NSCLONE_NOTE_WARNING,
    NSCLONE_NOTE_INFO /* more than a detail, but nothing wrong */
};

enum {
    NSCLONE_LEVEL_MAX = 19,
    NSCLONE_CHAIN_MAX = 256,
    NSCLONE_THREADS_MAX = 256
};

struct nsclone_progress {
    const char *stage; /* such as "reading" or "verifying"; NULL before the work starts */
    uint64_t done_bytes;
    uint64_t total_bytes; /* an estimate; 0 if unknown */
};

/* Start from NSCLONE_OPTIONS_INIT: zero is every field's default. Callbacks run on the calling thread. The
 * text that they get may quote a device or an image, so it can hold any bytes.
 *
 * A job takes the options that its verb takes in nsclone(1). Another one is NSCLONE_USAGE, unless it only
 * permits or tunes: NSCLONE_FORCE, `threads`, `rate_bytes`, `io`, `level` and `identity_files` are then
 * ignored.
 *
 * The struct grows only at its end. The fields that a caller's `size` does not cover get their defaults. */
struct nsclone_options {
    size_t size;    /* of this struct, as the caller was compiled */
    uint64_t flags; /* enum nsclone_flag */
    uint64_t rate_bytes;
    enum nsclone_map map;
    enum nsclone_io io;
    enum nsclone_holes holes;
    uint32_t level;
    uint32_t threads;
    uint32_t lba_format;
    void *context;
    /* Called often, and at least ten times a second while the job waits. Return false to cancel. */
    bool (*progress)(void *context, const struct nsclone_progress *progress);
    void (*note)(void *context, enum nsclone_note kind, const char *text);
    /* Asked, without NSCLONE_FORCE, before something is overwritten. Absent means no. */
    bool (*confirm)(void *context, const char *what);
    uint64_t size_bytes; /* of the namespace that NSCLONE_CREATE makes */
    uint64_t capacity_bytes;

    /* The rest are the options of the same names in nsclone(1). A list ends with NULL. */
    const char *parent;
    const char *const *recipients;
    const char *const *recipient_files;
    const char *const *identity_files;
    const char *passphrase_file;

    const char *on_pause;
    const char *on_resume;
    uint32_t max_pause_ms;
    uint32_t freeze_limit_ms;

    const char *rsh;
    const char *remote_nsclone;
    const char *const *allow;
    uint32_t timeout_ms;

    uint32_t full_every;
    uint32_t keep_last;
    uint32_t keep_daily;
    uint32_t keep_weekly;
    uint32_t keep_monthly;
    const char *metrics;

    /* Gets the warnings that data is at risk, which should reach a person even where others are hidden. If it
     * is absent, they go to `note`. Since 1.2. */
    void (*alert)(void *context, const char *text);
};

#define NSCLONE_OPTIONS_INIT                   \
    {                                          \
        .size = sizeof(struct nsclone_options) \
    }

/* What a job found, or why it failed. */
struct nsclone_report;

/* The jobs; nsclone(1) describes each. An image named "-" is standard input or output. `options` may be NULL.
 * Each sets *report, on failure too, and the caller frees it. It is NULL only if memory ran out. */
NSCLONE_API enum nsclone_status nsclone_probe(const char *device, const struct nsclone_options *options,
                                              struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_map(const char *source, const struct nsclone_options *options,
                                            struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_snapshot(const char *source, const char *image,
                                                 const struct nsclone_options *options,
                                                 struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_restore(const char *image, const char *target,
                                                const struct nsclone_options *options,
                                                struct nsclone_report **report);
/* `image` may be a folder of them. `against` may be NULL. */
NSCLONE_API enum nsclone_status nsclone_verify(const char *image, const char *against,
                                               const struct nsclone_options *options,
                                               struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_info(const char *image, const struct nsclone_options *options,
                                             struct nsclone_report **report);

NSCLONE_API enum nsclone_status nsclone_flatten(const char *image, const char *out,
                                                const struct nsclone_options *options,
                                                struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_backup(const char *source, const char *folder,
                                               const struct nsclone_options *options,
                                               struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_list(const char *folder, const struct nsclone_options *options,
                                             struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_migrate(const char *source, const char *target,
                                                const struct nsclone_options *options,
                                                struct nsclone_report **report);
/* Talks to nsclone_migrate over standard input and output. */
NSCLONE_API enum nsclone_status nsclone_receive(const struct nsclone_options *options,
                                                struct nsclone_report **report);

enum nsclone_type {
    NSCLONE_NUMBER,
    NSCLONE_REAL,
    NSCLONE_BOOLEAN,
    NSCLONE_TEXT
};

/* One result. The keys are those of `nsclone --json`, with "formats.2.block_size" for a key in an array's
 * third object. It lives as long as its report. */
struct nsclone_fact {
    const char *key;
    enum nsclone_type type;
    uint64_t number; /* also a boolean */
    double real;
    const char *text;
};

struct nsclone_extent {
    uint64_t start_bytes;
    uint64_t length_bytes; /* 0 after the last extent */
    const char *kind;      /* "data", "zero", "hole" or "unreadable" */
};

/* These accept the NULL report of a job that ran out of memory. They return NULL if the job succeeded, past
 * the last fact, and for a key that is absent. */
NSCLONE_API const char *nsclone_report_error(const struct nsclone_report *report);
NSCLONE_API const struct nsclone_fact *nsclone_report_fact(const struct nsclone_report *report, size_t index);
NSCLONE_API const struct nsclone_fact *nsclone_report_find(const struct nsclone_report *report,
                                                           const char *key);

/* Steps once through the extents of nsclone_map, of nsclone_info with NSCLONE_EXTENTS, or the lost ones after
 * NSCLONE_PARTIAL. A long list is kept in a temporary file; false means that it could not be read, and
 * nsclone_report_error says why. */
NSCLONE_API bool nsclone_report_next_extent(struct nsclone_report *report, struct nsclone_extent *extent);

NSCLONE_API void nsclone_report_free(struct nsclone_report *report);

/* Reads any part of the disk in an image file, merged with its ancestors and checked. Any number of threads
 * may use a reader at once. It keeps the last few records that it expanded. */
struct nsclone_reader;

/* Sets *report as a job does. The callbacks are used only until this returns. */
NSCLONE_API enum nsclone_status nsclone_reader_open(const char *image, const struct nsclone_options *options,
                                                    struct nsclone_reader **reader,
                                                    struct nsclone_report **report);
NSCLONE_API uint64_t nsclone_reader_size(const struct nsclone_reader *reader);

/* These two set *report only if they fail, and `report` may be NULL. Damage fails the reads of its record
 * alone, and blocks that were unreadable in the source give NSCLONE_PARTIAL. */
NSCLONE_API enum nsclone_status nsclone_reader_read(struct nsclone_reader *reader, void *into, size_t bytes,
                                                    uint64_t offset, struct nsclone_report **report);

/* An extent that starts at `offset`. The next may be of the same kind. */
NSCLONE_API enum nsclone_status nsclone_reader_extent(struct nsclone_reader *reader, uint64_t offset,
                                                      struct nsclone_extent *extent,
                                                      struct nsclone_report **report);

/* Accepts NULL. */
NSCLONE_API void nsclone_reader_close(struct nsclone_reader *reader);

NSCLONE_API const char *nsclone_version(void);

/* The optional parts that were built, with spaces between: "ebpf", "ext2fs", "nbdkit". */
NSCLONE_API const char *nsclone_features(void);

#ifdef __cplusplus
}
#endif

#endif
