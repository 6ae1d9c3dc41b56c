#include "map/fs/btrfs_checksum.h"

#include "base/bytes.h"
#include "base/crc32c.h"

#include <linux/btrfs_tree.h>
#include <openssl/sha.h>

#ifdef NSCLONE_XXHASH
#define XXH_INLINE_ALL /* so that the command needs no further library */
#include <xxhash.h>
#endif

bool btrfs_checksum_check_type(uint16_t type, struct error *error)
{
#ifndef NSCLONE_XXHASH
    if (type == BTRFS_CSUM_TYPE_XXHASH)
        return doubt(error, "this nsclone was built without xxHash (the package libxxhash-dev)");
#endif
    if (type > BTRFS_CSUM_TYPE_SHA256)
        return doubt(error,
                     "nsclone cannot check its type of checksum, and knows its free space only while it is "
                     "mounted read-write");
    return true;
}

bool btrfs_checksum_matches(uint16_t type, const uint8_t *block, size_t bytes)
{
    const uint8_t *covered = block + BTRFS_CSUM_SIZE;
    const size_t count = bytes - BTRFS_CSUM_SIZE;
    uint8_t digest[SHA256_DIGEST_LENGTH];

    switch (type) {
    case BTRFS_CSUM_TYPE_CRC32:
        return load_u32(block) == crc32c(covered, count);
#ifdef NSCLONE_XXHASH
    case BTRFS_CSUM_TYPE_XXHASH:
        return load_u64(block) == XXH64(covered, count, 0);
#endif
    case BTRFS_CSUM_TYPE_SHA256:
        return SHA256(covered, count, digest) != NULL && memcmp(block, digest, sizeof digest) == 0;
    default:
        return false;
    }
}
