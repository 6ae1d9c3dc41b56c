/* SHA-256 of two messages at a time, with the SHA instructions of x86-64. Each round of one message waits for
 * the round before it, and many processors can work on a second message meanwhile. libcrypto has no interface
 * for that. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SHA256_BLOCK_BYTES = 64,
    SHA256_STATE_WORDS = 8,
    SHA256_PARTS_MAX = 40,
};

/* A message that lies in several places. Starts zeroed. */
struct sha256_message {
    struct sha256_part {
        const uint8_t *bytes;
        size_t count;
    } parts[SHA256_PARTS_MAX];
    size_t part_count;
};

/* Appends a part, or lengthens the last part if the bytes follow it in memory. Copies nothing. */
void sha256_message_add(struct sha256_message *message, const uint8_t *bytes, size_t count);

/* One message that is being hashed. */
struct sha256_lane {
    uint8_t *digest; /* NULL while the lane is free */
    uint32_t state[SHA256_STATE_WORDS];
    struct sha256_message rest;
    size_t next_part;
    uint64_t message_bytes;
    bool is_padded; /* `blocks` are the last */

    const uint8_t *blocks; /* to be hashed next: in a part, or in `gathered` */
    size_t block_count;
    uint8_t gathered[2 * SHA256_BLOCK_BYTES];
};

/* Starts zeroed, and is for one thread at a time. */
struct sha256_pair {
    struct sha256_lane lanes[2];
};

/* Whether the processor has the instructions. The functions below need them. */
bool sha256_pair_is_supported(void);

/* Queues a message, whose bytes must stay as they are. Its 32 bytes of digest are stored by this call or a
 * later one, and at the latest by sha256_pair_finish. */
void sha256_pair_add(struct sha256_pair *pair, const struct sha256_message *message, uint8_t *digest);
void sha256_pair_finish(struct sha256_pair *pair);
