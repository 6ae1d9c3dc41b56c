/* For --delta: the receiver sends the leaf digests of its target, and the sender uses them as its baseline.
 */
#pragma once

#include "delta/baseline.h"
#include "peer/leaf_entry.h"

enum {
    LEAVES_BUFFERED = 512
};

/* Sends all leaves of a started baseline, and ends the channel's byte stream. */
bool send_leaves(struct channel *channel, struct baseline *baseline, struct error *error) MUST_CHECK;

struct remote_baseline {
    struct baseline baseline;
    struct byte_stream *peer;
    enum protocol_version version;
    const char *host;
    uint64_t reached; /* the end of the latest leaf */
    size_t held_bytes;
    size_t taken_bytes;
    uint8_t bytes[LEAVES_BUFFERED * LEAF_ENTRY_BYTES_MAX];
};

/* After the peer's greeting. */
void remote_baseline_init(struct remote_baseline *remote, struct channel *channel, const char *host);
