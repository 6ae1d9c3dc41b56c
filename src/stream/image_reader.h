/* Opens an image, a chain of images, or what a peer sends, and gives its disk as a stream. */
#pragma once

#include "image/chain.h"
#include "stream/extents.h"
#include "stream/stream.h"

enum image_view {
    VIEW_FILE,     /* the records of this one file, as they are */
    VIEW_DISK,     /* the disk, merged with its ancestors; a live image from a pipe comes pass after pass */
    VIEW_IN_ORDER, /* the disk in a single pass; where that would need seeking in a pipe, it is refused */
};

struct image_settings {
    struct input_settings input;
    enum image_view view;
    const char *parent; /* where the image's parent lies; NULL for beside the image */
    size_t image_count; /* as in struct chain_settings */
};

struct image_reader {
    struct task *task;
    struct image_settings settings;
    struct input *input;
    struct decoder *decoder;
    const struct image_header *header;
    struct chain *chain; /* NULL unless layers are merged */

    struct batch *first_record; /* after image_reader_peek, until a stream has taken it */
    bool has_warned;            /* that the image is inconsistent */

    /* A stream of the whole disk sets these. Read them once it has ended or has been closed. */
    bool has_streamed;
    uint64_t streamed_bytes[EXTENT_KINDS];
    uint64_t record_position; /* in the file, of the last record that it began; not set for a chain */
};

/* "-" is standard input. The settings' strings must outlive the reader. */
struct image_reader *image_reader_open(struct task *task, const char *path, struct image_settings settings,
                                       struct error *error) MUST_CHECK;

/* A second reader of an image in a file. Fails if the file no longer holds the same disk. */
struct image_reader *image_reader_reopen(const struct image_reader *open, enum image_view view,
                                         struct error *error) MUST_CHECK;

/* Reads the header that a peer sends. The view is VIEW_FILE. */
struct image_reader *image_reader_from_peer(struct task *task, struct byte_stream *peer,
                                            struct error *error) MUST_CHECK;

/* After its stream has been closed. Accepts NULL. */
void image_reader_close(struct image_reader *image);
DEFINE_CLEANUP(image_reader_close, struct image_reader)

/* Opens the image's chain, if that is not open, even where it has only one layer. A reader with a chain gives
 * any number of streams, one after another. A reader without a chain gives only one. */
bool image_reader_merge(struct image_reader *image, struct error *error) MUST_CHECK;

/* After a failure: whether a merge or a prune has taken one of its files away, so that opening the image
 * anew may help. */
bool image_reader_was_replaced(const struct image_reader *image);

/* Whether the image is a file, and not a pipe or a peer. */
bool image_reader_can_seek(const struct image_reader *image);

/* Totals that are at least those of the disk, or NULL while they are unknown. */
const struct image_trailer *image_reader_totals(const struct image_reader *image);

/* For an image in a pipe, before its stream: the first record, expanded and checked. It covers at least the
 * disk's first leaf. The stream gives the record all the same, even if this has failed on its data. */
const struct batch *image_reader_peek(struct image_reader *image, struct error *error) MUST_CHECK;

enum image_content {
    CONTENT_DATA,      /* expanded, and checked against the leaf digests */
    CONTENT_TABLES,    /* extents and leaf digests only; the data is skipped */
    CONTENT_CHECKSUMS, /* tables, while the data in `checked_part` is checked against its CRC; no chain */
};

struct image_stream_settings {
    enum image_content content;
    const char *stage; /* with CONTENT_DATA: the stage of progress that it begins and counts, or NULL */
    bool drop_metadata;
    bool skips_layered_digest; /* the caller checks the digest of a disk that comes in passes */
    struct range checked_part; /* of the file: the records that start within it */
    /* With a chain and CONTENT_DATA: only these whole leaves are read, and are given as a disk of their own.
     * Empty for all. */
    struct range leaves;
};

/* The stream ends well only if all that it has read is intact. */
struct stream *image_reader_stream(struct image_reader *image, struct image_stream_settings settings,
                                   struct error *error) MUST_CHECK;

#define TABLES_ONLY ((struct image_stream_settings){.content = CONTENT_TABLES})

/* Opens a stream, runs stream_for_each on it, and closes it. */
bool image_reader_for_each(struct image_reader *image, struct image_stream_settings settings,
                           bool (*visit)(void *context, const struct batch *batch, struct error *error),
                           void *context, struct error *error) MUST_CHECK;

/* After a salvage: adds to the losses the ranges that were recovered only from an earlier pass or image. They
 * count from the start of the `part` of the disk that was read. */
bool image_reader_add_doubts(struct image_reader *image, struct range part, struct losses *losses,
                             struct error *error) MUST_CHECK;

/* What a report says of an image that was read or written. Starts zeroed. */
struct image_result {
    bool has_geometry;
    uint64_t size_bytes;
    uint32_t block_size;
    bool has_contents; /* the trailer is known */
    struct image_trailer contents;
    uint64_t image_bytes;
    size_t chain_length; /* 0 unless the chain was opened */
};

/* What is known of the image so far. After a stream of its chain, the totals are those of the merged disk.
 * Warns once if the image is inconsistent. No stream may be running. */
struct image_result image_reader_describe(struct image_reader *image);

void warn_of_inconsistent_image(struct task *task, const char *name);
void warn_of_partial_image(struct task *task, const char *name);
