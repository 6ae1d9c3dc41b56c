/* libnsclone: snapshot, restore, back up and migrate disks, copying only what is allocated.
 *
 * A job is one call of a function such as nsclone_snapshot(). The call blocks until the job has ended, and
 * starts worker threads meanwhile. Jobs on different devices may run at the same time.
 *
 * The library prints nothing and installs no signal handler. Ignore SIGPIPE before you migrate, or write an
 * image to a pipe. */
#ifndef NSCLONE_H
#define NSCLONE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The version of this header. nsclone_version() gives the version of the library that is running. */
#define NSCLONE_VERSION_MAJOR 1
#define NSCLONE_VERSION_MINOR 7
#define NSCLONE_VERSION_PATCH 0

#define NSCLONE_API __attribute__((visibility("default")))

/* How a job ended. The values 0 to 5 are also the exit codes of the command. */
enum nsclone_status {
    NSCLONE_OK = 0,      /* complete, checked and durable */
    NSCLONE_FAILED = 1,  /* failed while running */
    NSCLONE_USAGE = 2,   /* the arguments or options are invalid */
    NSCLONE_REFUSED = 3, /* refused before anything was written */
    NSCLONE_DAMAGED = 4, /* an image is damaged, a file is not an image, or a comparison found a difference */
    NSCLONE_PARTIAL = 5, /* finished, but some blocks are lost */
    NSCLONE_CANCELLED = 6 /* the progress callback asked to stop */
};

/* How to find the allocated parts of a source; --map in nsclone(1). */
enum nsclone_map {
    NSCLONE_MAP_AUTO,
    NSCLONE_MAP_LBA_STATUS,
    NSCLONE_MAP_ZONES,
    NSCLONE_MAP_HOLES,
    NSCLONE_MAP_FS,
    NSCLONE_MAP_FULL
};

/* How to read and write a device; --io in nsclone(1). */
enum nsclone_io {
    NSCLONE_IO_AUTO,
    NSCLONE_IO_PASSTHROUGH,
    NSCLONE_IO_BLOCK,
    NSCLONE_IO_SYNC
};

/* What a restore does to the target where the source was unallocated; --holes in nsclone(1). */
enum nsclone_holes {
    NSCLONE_HOLES_ZERO,
    NSCLONE_HOLES_DISCARD,
    NSCLONE_HOLES_KEEP
};

/* Each flag is the option of the same name in nsclone(1): NSCLONE_DRY_RUN is --dry-run. */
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
    NSCLONE_LBA_FORMAT = 1 << 10, /* use the field `lba_format`, in which 0 is a valid format */
    NSCLONE_LIVE = 1 << 11,
    NSCLONE_DELTA = 1 << 12,
    NSCLONE_SALVAGE = 1 << 13,
    NSCLONE_FINAL = 1 << 14,
    NSCLONE_EXISTING = 1 << 15,
    NSCLONE_THROTTLE = 1 << 16,
    NSCLONE_UNSHARED = 1 << 17,
    NSCLONE_TRACK = 1 << 18,
    NSCLONE_MERGE = 1 << 19,
    NSCLONE_ADOPT = 1 << 20,
    NSCLONE_STOP = 1 << 21,
    NSCLONE_CHECK_EVERY = 1 << 22, /* use the field `check_every`, in which 0 means never */
    NSCLONE_FIT = 1 << 23
};

/* The kinds of message that the `note` callback receives. */
enum nsclone_note {
    NSCLONE_NOTE_DETAIL,
    NSCLONE_NOTE_WARNING,
    NSCLONE_NOTE_INFO /* more important than a detail, but nothing is wrong */
};

/* A `level` of compression is one of zstd's, from 1 to NSCLONE_LEVEL_MAX, or since 1.7 one of these. */
enum {
    NSCLONE_LEVEL_NONE = 256,
    NSCLONE_LEVEL_FAST = 257
};

enum {
    NSCLONE_LEVEL_MAX = 19,
    NSCLONE_CHAIN_MAX = 256,  /* the most images in a chain */
    NSCLONE_THREADS_MAX = 256 /* the most `threads` */
};

struct nsclone_progress {
    const char *stage; /* such as "reading" or "verifying"; NULL before the work starts, and between stages */
    uint64_t done_bytes;
    uint64_t total_bytes; /* an estimate; 0 if unknown */

    /* The rest is for the passes of a live copy, and is 0 while it is unknown. Since 1.3. */
    uint32_t pass;              /* counted from 1 */
    uint32_t expected_pause_ms; /* if the source had been paused instead of this pass */
    uint64_t left_bytes;        /* of the changes that this pass copies */
    uint64_t change_rate_bytes; /* per second, during the previous pass */
    uint64_t copy_rate_bytes;
};

/* The options of a job. Initialise them with NSCLONE_OPTIONS_INIT; zero is the default of every other field.
 *
 * A job takes the same options as its verb in nsclone(1), and fails with NSCLONE_USAGE if any other is set.
 * The exceptions only permit or tune, and a job ignores those that do not apply to it: NSCLONE_FORCE,
 * `threads`, `rate_bytes`, `io`, `level`, `state_dir` and `identity_files`.
 *
 * Callbacks run on the thread that called the job. Their text may quote a device or an image, so it can hold
 * any bytes.
 *
 * Later versions add fields only at the end. Fields that lie beyond the caller's `size` get their defaults.
 */
struct nsclone_options {
    size_t size;         /* sizeof this struct, in the header that the caller was compiled with */
    uint64_t flags;      /* enum nsclone_flag */
    uint64_t rate_bytes; /* per second */
    enum nsclone_map map;
    enum nsclone_io io;
    enum nsclone_holes holes;
    uint32_t level;
    uint32_t threads;
    uint32_t lba_format;
    void *context; /* passed to every callback */
    /* Called often, and at least ten times a second while the job waits. Return false to cancel. */
    bool (*progress)(void *context, const struct nsclone_progress *progress);
    /* Receives the messages that the job has for the user. */
    void (*note)(void *context, enum nsclone_note kind, const char *text);
    /* Called before the job overwrites something, unless NSCLONE_FORCE is set. Return true to allow it. If
     * this is NULL, the answer is no. */
    bool (*confirm)(void *context, const char *what);
    uint64_t size_bytes; /* the size and capacity of the namespace that NSCLONE_CREATE makes */
    uint64_t capacity_bytes;

    /* From here to `metrics`, each field is the option of that name in nsclone(1). Lists end with NULL. */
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

    /* Receives the warnings that data is at risk. Show these to a person even if you hide other warnings. If
     * this is NULL, they go to `note`. Since 1.2. */
    void (*alert)(void *context, const char *text);

    /* Each is the option of that name in nsclone(1). Since 1.4. */
    uint32_t keep_hourly;
    uint32_t keep_yearly;
    uint64_t keep_within_seconds;
    uint64_t reread_every_seconds;
    const char *at;
    const char *state_dir;
    uint32_t check_every;
    uint32_t reserved; /* 0 */

    uint32_t partition;  /* --partition, or 0 for the whole disk. Since 1.6. */
    uint32_t reserved_2; /* 0 */
};

#define NSCLONE_OPTIONS_INIT                   \
    {                                          \
        .size = sizeof(struct nsclone_options) \
    }

/* What a job found, or why it failed. */
struct nsclone_report;

/* The jobs. nsclone(1) describes each under the verb of the same name. An image named "-" is standard input
 * or output, an image or a folder may be "rclone:REMOTE:PATH", and `options` may be NULL.
 *
 * Every job sets *report, even when it fails, and the caller frees it with nsclone_report_free(). *report is
 * NULL only if memory ran out. */

/* Since 1.6, `device` may be NULL for a list of all disks. */
NSCLONE_API enum nsclone_status nsclone_probe(const char *device, const struct nsclone_options *options,
                                              struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_map(const char *source, const struct nsclone_options *options,
                                            struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_snapshot(const char *source, const char *image,
                                                 const struct nsclone_options *options,
                                                 struct nsclone_report **report);
/* `image` may also be a folder of backups. */
NSCLONE_API enum nsclone_status nsclone_restore(const char *image, const char *target,
                                                const struct nsclone_options *options,
                                                struct nsclone_report **report);
/* `image` may also be a folder of images. `against` is a disk to compare with, or NULL. */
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
/* Since 1.4. */
NSCLONE_API enum nsclone_status nsclone_prune(const char *folder, const struct nsclone_options *options,
                                              struct nsclone_report **report);
/* `source` may be NULL for all trackers. Since 1.4. */
NSCLONE_API enum nsclone_status nsclone_track(const char *source, const struct nsclone_options *options,
                                              struct nsclone_report **report);
NSCLONE_API enum nsclone_status nsclone_migrate(const char *source, const char *target,
                                                const struct nsclone_options *options,
                                                struct nsclone_report **report);
/* The receiving end of nsclone_migrate(), which it talks to over standard input and output. */
NSCLONE_API enum nsclone_status nsclone_receive(const struct nsclone_options *options,
                                                struct nsclone_report **report);

enum nsclone_type {
    NSCLONE_NUMBER,
    NSCLONE_REAL,
    NSCLONE_BOOLEAN,
    NSCLONE_TEXT
};

/* One result of a job, valid until its report is freed. The keys are those of `nsclone --json`. Nested keys
 * are joined by dots: "formats.2.block_size" is "block_size" in the third object of the array "formats". */
struct nsclone_fact {
    const char *key;
    enum nsclone_type type;
    uint64_t number; /* for NSCLONE_NUMBER and NSCLONE_BOOLEAN */
    double real;
    const char *text;
};

struct nsclone_extent {
    uint64_t start_bytes;
    uint64_t length_bytes; /* 0 after the last extent */
    const char *kind;      /* "data", "zero", "hole" or "unreadable" */
};

/* The next three functions accept the NULL report of a job that ran out of memory. */

/* Why the job failed, or NULL if it succeeded. */
NSCLONE_API const char *nsclone_report_error(const struct nsclone_report *report);
/* The fact at `index`, counted from 0, or NULL past the last fact. */
NSCLONE_API const struct nsclone_fact *nsclone_report_fact(const struct nsclone_report *report, size_t index);
/* The fact with this key, or NULL if there is none. */
NSCLONE_API const struct nsclone_fact *nsclone_report_find(const struct nsclone_report *report,
                                                           const char *key);

/* Gets the next extent of a report. The list can be read only once. It holds the extents that nsclone_map()
 * found, those of the image after nsclone_info() with NSCLONE_EXTENTS, or the lost extents after a job that
 * ended with NSCLONE_PARTIAL.
 *
 * A long list is kept in a temporary file. Returns false if that file cannot be read, and then
 * nsclone_report_error() says why. */
NSCLONE_API bool nsclone_report_next_extent(struct nsclone_report *report, struct nsclone_extent *extent);

NSCLONE_API void nsclone_report_free(struct nsclone_report *report);

/* A reader gives random access to the disk in an image file. It merges the image with its ancestors, checks
 * what it reads, and caches the last data that it has decompressed. Any number of threads may use one
 * reader at once. */
struct nsclone_reader;

/* Sets *report as a job does. The callbacks in `options` are not called after this function returns. */
NSCLONE_API enum nsclone_status nsclone_reader_open(const char *image, const struct nsclone_options *options,
                                                    struct nsclone_reader **reader,
                                                    struct nsclone_report **report);

/* The size of the disk, in bytes. */
NSCLONE_API uint64_t nsclone_reader_size(const struct nsclone_reader *reader);

/* Reads `bytes` of the disk from `offset`. Damage in an image fails only the reads that need the damaged
 * record. Reading blocks that were unreadable in the source gives NSCLONE_PARTIAL.
 *
 * Sets *report only on failure. `report` may be NULL. */
NSCLONE_API enum nsclone_status nsclone_reader_read(struct nsclone_reader *reader, void *into, size_t bytes,
                                                    uint64_t offset, struct nsclone_report **report);

/* Gets an extent that starts at `offset`. The following extent may be of the same kind.
 *
 * Sets *report only on failure. `report` may be NULL. */
NSCLONE_API enum nsclone_status nsclone_reader_extent(struct nsclone_reader *reader, uint64_t offset,
                                                      struct nsclone_extent *extent,
                                                      struct nsclone_report **report);

/* Accepts NULL. */
NSCLONE_API void nsclone_reader_close(struct nsclone_reader *reader);

/* The version of the library, as "MAJOR.MINOR.PATCH". */
NSCLONE_API const char *nsclone_version(void);

/* The optional parts that were built in, separated by spaces: any of "ebpf", "ext2fs", "xxhash" and "nbdkit".
 */
NSCLONE_API const char *nsclone_features(void);

#ifdef __cplusplus
}
#endif

#endif
