/* Puts a stream onto a device, in commands that suit the device. target/target.h is the sink around this. */
#pragma once

#include "device/device.h"
#include "stream/stream.h"

struct device_writer_settings {
    struct device *device; /* settled, and large enough */
    const struct disk *disk;
    enum nsclone_holes holes;
    uint64_t stream_bytes; /* where a pass ends; past the disk's end, `visit` must cut the batches */
    /* Optional. Sees each batch before it is written. */
    bool (*visit)(void *context, struct batch *batch, struct error *error);
    void *context;
};

/* Writes the pass that begins with `first`, which stream_take has given, and releases all its batches. A
 * zoned device's zones are reset at once. What lies past the last batch stays as it was. Adds to
 * *written_bytes. */
bool device_writer_write_pass(struct stream *stream, struct batch *first,
                              struct device_writer_settings settings, uint64_t *written_bytes,
                              struct error *error) MUST_CHECK;

/* Deallocates what the disk will cover, so that a thin target's old blocks leave space for the new ones. */
bool device_writer_discard(struct task *task, struct device *device, uint64_t size_bytes,
                           struct error *error) MUST_CHECK;

/* Makes all that was written durable. */
bool device_writer_flush(struct task *task, struct device *device, struct error *error) MUST_CHECK;
