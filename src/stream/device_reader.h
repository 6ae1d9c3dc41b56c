/* Opens a device as a stream. It reads wherever a map has data, and turns pages of zeros into zero extents.
 */
#pragma once

#include "map/map.h"
#include "stream/stream.h"

/* The device and the maps stay the caller's, who must leave them alone until the stream is closed. */
struct device_reader_settings {
    struct device *device;
    uint64_t size_bytes; /* how much of the device, from its start */
    struct map *map;     /* its ranges start and end on sectors, or at `size_bytes` */
    struct map
        *changes; /* if not NULL, only the leaves that it touches are read, and the rest is unchanged */
    struct map *suspects;    /* if not NULL, blocks that are expected to fail */
    uint64_t left_out_bytes; /* so much at the end is not read, and becomes a hole */
    uint32_t pass;
    bool reads_little; /* so that pinning its buffers would take longer; implied by `changes` */
    bool with_metadata;
    bool with_digests;            /* of the leaves */
    bool rescue;                  /* blocks that cannot be read become unreadable extents */
    bool unwritten_is_unreadable; /* otherwise a deallocated block whose read fails counts as zeros */
};

struct stream *device_reader_open(struct task *task, struct device_reader_settings settings,
                                  struct error *error) MUST_CHECK;

/* How much was read from the device, once the stream has ended. */
uint64_t device_reader_read_bytes(struct stream *stream);
