/* The state of a target, which the files of this folder share. target.h has the functions. */
#pragma once

#include "base/newfile.h"
#include "digest/disk_digest.h"
#include "partition/fit.h"
#include "source/source.h"
#include "stream/extents.h"
#include "stream/image_reader.h"
#include "stream/sink.h"
#include "target/new_namespace.h"
#include "target/patched_leaves.h"
#include "target/tail.h"

struct target_settings {
    enum nsclone_io io;
    enum nsclone_holes holes;
    enum consent consent;
    bool dry_run;
    bool verify;
    bool delta;
    bool fit;
    bool drop_metadata;
    bool allow_block_size;
    bool create;
    struct namespace_settings new_namespace; /* with `create` */
};

/* What is to be written. Each pointer may be NULL. */
struct contents {
    struct disk disk;                 /* with --fit, the target cuts this to what it gets */
    struct fitter *fitter;            /* needed with --fit */
    uint64_t start_bytes;             /* where the disk starts in the image's, if it is a partition of that */
    bool has_passes;                  /* it may come in several, as a live copy does */
    const struct image_reader *image; /* that it comes from, in a restore */
    const struct source *source;      /* that it comes from, in a migration on this host */
    const struct stat *origin;        /* the file or device that is read, which the target must not be */

    /* In any migration. */
    const char *source_name;
    const struct container *container; /* that the source looks like */
};

struct target_result {
    const char *name; /* as the user gave it, or the node of a new namespace that has proved fit */
    bool has_io;
    enum nsclone_io io;
    uint64_t room_bytes; /* the target's size; 0 unless it is too small, or with --fit */
    uint64_t data_bytes;
    uint64_t written_bytes;
    bool is_written; /* all of it, durably; `digest` is then set */
    uint8_t digest[DIGEST_BYTES];
    bool was_read_back;
    bool has_verified_bytes; /* reading back came to its end */
    uint64_t verified_bytes;
    bool is_verified;
};

/* Starts zeroed. */
struct target {
    struct sink sink; /* its name becomes that of a new namespace, once that exists */
    struct task *task;
    struct target_settings settings;
    struct contents contents;
    uint64_t stream_bytes; /* the size of the disk as it arrives, with a hole for what --fit leaves out */
    const struct image_trailer *totals; /* of the contents, as from image_reader_totals; or NULL */
    bool is_layered; /* the contents come in passes, or --delta leaves some of the target as it is */
    struct losses *losses;

    struct device *device; /* for a new file or namespace, NULL until target_prepare */
    struct newfile file;
    struct new_namespace new_namespace;
    struct tail tail;
    uint64_t needed_bytes; /* of a thin target's capacity */
    bool must_make_room;   /* the target's old data has to be deallocated before the new is written */

    bool keeps_namespace; /* a new one, after a failure; see target_allow_resuming */
    bool is_prepared;
    bool is_touched;
    bool is_flushed;
    struct fingerprint_key fingerprint_key;
    struct patched_leaves patched;
    struct disk_digest digest;
    struct extent_list *written; /* with --holes discard or keep: the ranges that can be read back */
    struct target_result result;

    /* If set, this is called after each pass. */
    bool (*after_pass)(struct target *target, struct error *error);
};
