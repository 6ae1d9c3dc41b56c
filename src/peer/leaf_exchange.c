#include "peer/leaf_exchange.h"

#include "base/container_of.h"

#include <string.h>

enum {
    LEAVES_A_SEND = 256
};

/* The sender waits for these, so they are sent at the end of each batch at the latest. */
bool send_leaves(struct channel *channel, struct baseline *baseline, struct error *error)
{
    struct byte_stream *peer = channel_byte_stream(channel);
    uint8_t bytes[LEAVES_A_SEND * LEAF_ENTRY_BYTES_MAX];
    struct leaf_digest leaf;
    size_t used = 0;

    while (baseline->leaves.next(&baseline->leaves, &leaf, error)) {
        if (baseline->has_ended)
            return channel_end_stream(channel, error);
        used += leaf_entry_encode(channel_version(channel), &leaf, bytes + used);
        if (used + LEAF_ENTRY_BYTES_MAX <= sizeof bytes && leaf.range.end < baseline->walk.batch->range.end)
            continue;
        if (!peer->write(peer, bytes, used, error))
            return false;
        used = 0;
    }
    return false;
}

static size_t next_entry_bytes(const struct remote_baseline *remote)
{
    return leaf_entry_bytes(remote->version, remote->bytes + remote->taken_bytes,
                            remote->held_bytes - remote->taken_bytes);
}

static bool next_remote_leaf(struct leaf_iterator *leaves, struct leaf_digest *leaf, struct error *error)
{
    struct remote_baseline *remote = container_of(leaves, struct remote_baseline, baseline.leaves);

    *leaf = NO_LEAF;
    while (remote->held_bytes - remote->taken_bytes < next_entry_bytes(remote)) {
        size_t got = 0;

        remote->held_bytes -= remote->taken_bytes;
        memmove(remote->bytes, remote->bytes + remote->taken_bytes, remote->held_bytes);
        remote->taken_bytes = 0;
        if (!remote->peer->read(remote->peer, remote->bytes + remote->held_bytes,
                                sizeof remote->bytes - remote->held_bytes, &got, error))
            return false;
        if (got == 0)
            return true;
        remote->held_bytes += got;
    }
    if (!leaf_entry_decode(remote->version, remote->bytes + remote->taken_bytes, remote->reached, leaf))
        return fail(error, NSCLONE_FAILED, "%s has sent a senseless digest", remote->host);
    remote->taken_bytes += next_entry_bytes(remote);
    remote->reached = leaf->range.end;
    return true;
}

void remote_baseline_init(struct remote_baseline *remote, struct channel *channel, const char *host)
{
    *remote = (struct remote_baseline){
        .baseline.leaves = {.next = next_remote_leaf,
                            .holes_equal_zeros = true,
                            .is_abridged = channel_version(channel) >= PROTOCOL_PAGES},
        .version = channel_version(channel),
        .peer = channel_byte_stream(channel),
        .host = host,
    };
}
