/* A copy into a new image, in the steps that the verbs snapshot and backup share. */
#pragma once

#include "check/compare.h"
#include "copy/copy.h"
#include "delta/parent.h"
#include "stream/image_writer.h"
#include "target/image_destination.h"

struct snapshot_settings {
    struct image_writer_settings image; /* its `keys` are not NULL */
    enum consent consent;
    bool verify;
};

struct snapshot_result {
    bool is_checked; /* every refusal is past */
    bool is_encrypted;
    char parent[PATH_MAX]; /* empty for a full image */
    bool is_published;
    bool was_read_back;
    struct compare_result comparison;
    uint64_t fs_saving_bytes;        /* as from estimate_fs_saving */
    struct file_checksums checksums; /* once it is published */
};

/* Starts zeroed. The caller opens the copy, and for an incremental the parent. */
struct snapshot {
    struct copy copy;
    struct parent parent;
    struct snapshot_settings settings;
    struct image_header header;
    struct image_destination destination;
    struct image_writer writer;
    struct snapshot_result result;
};

/* Makes every refusal, and creates nothing. `image` must outlive the snapshot. */
bool snapshot_check(struct snapshot *snapshot, const char *image, struct snapshot_settings settings,
                    struct losses *losses, struct error *error) MUST_CHECK;

/* Writes the image, and with `verify` reads it back. A file does not have its name yet. */
bool snapshot_write(struct snapshot *snapshot, struct error *error) MUST_CHECK;

/* Makes the image durable, and gives a file its name. */
bool snapshot_publish(struct snapshot *snapshot, struct error *error) MUST_CHECK;

/* As copy_close. It also removes an image that was not published. The results stay. */
bool snapshot_close(struct snapshot *snapshot, bool ok, struct error *error) MUST_CHECK;
