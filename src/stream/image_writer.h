/* An image as a sink. It goes to any output: a new file, a pipe or a peer. */
#pragma once

#include "image/codec.h"
#include "image/encoder.h"
#include "stream/extents.h"
#include "stream/image_reader.h"
#include "stream/sink.h"

/* Decides an image's version. One that needs nothing of version 2 stays version 1, for older readers. */
enum image_purpose {
    IMAGE_TO_KEEP,
    IMAGE_TO_BUILD_ON, /* even a full one gets fingerprints, so that its children need not read its data */
    IMAGE_TO_SEND,     /* nobody will merge it or build on it */
    IMAGE_TO_SEND_AS_VERSION_1,
};

struct image_writer_settings {
    int32_t level;
    bool packed;             /* a layered image is packed in any case */
    const struct keys *keys; /* that the output is encrypted to, or NULL */
    enum image_purpose purpose;
    struct level_chooser *chooser; /* may be NULL; with one, `level` only goes into the header */
};

/* Starts zeroed. */
struct image_writer {
    struct sink sink;
    struct task *task;
    struct losses *losses;
    struct output *output;
    struct encoder *encoder;
    struct image_header header;
    enum frame_layout layout;
    struct level_chooser *chooser;
    struct image_result result; /* once it is finished */
};

/* Prepares the sink. Nothing is created yet. The name must outlive the writer. */
void image_writer_init(struct image_writer *writer, struct task *task, const char *name,
                       struct losses *losses);

/* Takes over the output, which is NULL after an error. Completes the header, and writes it. A header without
 * a fingerprint key gets a new one if it needs one. */
bool image_writer_begin(struct image_writer *writer, struct output *output, struct image_header header,
                        struct image_writer_settings settings, struct error *error) MUST_CHECK;

/* Writes the index and the trailer. A file can then be read back, but has not got its name. */
bool image_writer_finish(struct image_writer *writer, const struct disk_summary *summary,
                         struct error *error) MUST_CHECK;

/* Makes the image durable, and gives a file its name. */
bool image_writer_publish(struct image_writer *writer, struct error *error) MUST_CHECK;

/* Removes a file that was not published. */
void image_writer_close(struct image_writer *writer);
