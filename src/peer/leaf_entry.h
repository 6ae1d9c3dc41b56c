/* An entry of the receiver's stream, which describes its target for --delta, to and from bytes.
 * docs/migration.md specifies both versions. */
#pragma once

#include "digest/leaf_digests.h"
#include "peer/channel.h"

enum {
    LEAF_ENTRY_BYTES_MAX = 128
};

/* Each entry starts where the one before it has ended. A leaf with unreadable blocks matches no data. Returns
 * the entry's length. */
size_t leaf_entry_encode(enum protocol_version version, const struct leaf_digest *leaf,
                         uint8_t entry[LEAF_ENTRY_BYTES_MAX]);

/* The length of the entry that begins with these bytes. If they are too few to tell, it is more than `bytes`.
 */
size_t leaf_entry_bytes(enum protocol_version version, const uint8_t *entry, size_t bytes);

/* `reached` is where the previous entry ended. False if the entry makes no sense. */
bool leaf_entry_decode(enum protocol_version version, const uint8_t *entry, uint64_t reached,
                       struct leaf_digest *leaf);
