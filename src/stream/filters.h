/* The filters for any stream. Each function adds one to a stream that has not started. */
#pragma once

#include "digest/disk_digest.h"
#include "image/codec.h"
#include "stream/stream.h"

/* Computes the leaf digests. The batches of an image have them already. */
bool filter_hash_leaves(struct stream *stream, struct error *error) MUST_CHECK;

/* Leaves out the blocks' metadata, and makes the leaf digests those of the data alone. */
bool filter_drop_metadata(struct stream *stream, struct error *error) MUST_CHECK;

struct cut {
    uint64_t offset; /* on a block */
    uint64_t old_size_bytes;
    uint64_t new_size_bytes; /* may be smaller only if the offset lies in the last leaf */
};

/* Leaves out what lies past an offset. From there up to its new size, the disk is a hole. The stream must
 * have no patched leaves. */
bool filter_cut(struct stream *stream, struct cut cut, struct error *error) MUST_CHECK;

/* Computes the fingerprints of the pages, unless the stream has them. A stream has only one key. */
bool filter_fingerprint_pages(struct stream *stream, const struct fingerprint_key *key,
                              struct error *error) MUST_CHECK;

/* Compresses each batch into its `coded` frames. The settings need no `threads`. */
bool filter_compress(struct stream *stream, struct codec_settings settings, struct error *error) MUST_CHECK;

/* Adds each batch, which has leaf digests, to the digest of the whole disk. */
void filter_digest_disk(struct stream *stream, struct disk_digest *digest);
