/* What takes a stream: an image (image_writer.h), a target (target/target.h) or a peer (peer/sender.h). Each
 * embeds a struct sink, and has functions of its own that begin it and make it durable.
 *
 * A sink that writes a disk has these duties, which target/target.c shows:
 * - It makes every refusal, and asks for consent, before its first write. A dry run ends there.
 * - It makes holes and zero extents read as zeros, and leaves unchanged extents alone.
 * - It reads each patched leaf back, since only that shows the digest of what the leaf has become.
 * - It gives each batch to losses_add, or a job that has lost blocks would end with success.
 * - At the end, it checks the disk's digest, and makes the data durable. */
#pragma once

#include "image/fingerprint.h"
#include "stream/stream.h"

struct sink {
    const char *name;
    bool is_slow; /* it may take longer over a change than reading does, as a network may */

    /* For the fingerprints of pages. NULL if the sink takes no patched leaves, so that a leaf is sent whole
     * or not at all. */
    const struct fingerprint_key *fingerprint_key;

    /* Takes all batches of a stream that has leaf digests and has not started, so the sink can add filters.
     * A live copy calls this once for each pass. */
    bool (*write)(struct sink *sink, struct stream *stream, struct error *error);

    /* Between the passes of a live copy: waits until all that was written has arrived. May be NULL. */
    bool (*wait)(struct sink *sink, struct error *error);

    /* After `wait`, and before a pause: waits for the work that a sink does beside the next pass. May be
     * NULL. */
    bool (*wait_until_idle)(struct sink *sink, struct error *error);
};

/* What is known of a disk only after its last batch, and what a sink is finished with. */
struct disk_summary {
    enum nsclone_map map; /* the one that was used in the end */
    bool is_inconsistent; /* the source may have changed while it was read */
    bool has_digest;      /* if not, the sink got the whole disk in one pass, and works the digest out */
    uint8_t digest[DIGEST_BYTES];
};
