#include "base/sha256_choice.h"

#include "base/sha256_pair.h"
#include "base/task.h"

#include <math.h>
#include <openssl/evp.h>
#include <string.h>

#define GAIN_MIN 1.1

enum {
    TRIAL_BYTES = 16384,
    TRIAL_DIGEST_BYTES = SHA256_STATE_WORDS * sizeof(uint32_t),
    TRIALS = 8, /* the fastest counts, since the others may have been interrupted */
};

static uint8_t samples[2][TRIAL_BYTES];
static bool is_faster;

static void hash_as_pair(uint8_t digests[2][TRIAL_DIGEST_BYTES])
{
    struct sha256_pair pair = {0};

    for (size_t i = 0; i < 2; i++) {
        struct sha256_message message = {0};

        sha256_message_add(&message, samples[i], TRIAL_BYTES);
        sha256_pair_add(&pair, &message, digests[i]);
    }
    sha256_pair_finish(&pair);
}

static bool hash_with_libcrypto(uint8_t digests[2][TRIAL_DIGEST_BYTES])
{
    for (size_t i = 0; i < 2; i++) {
        if (EVP_Digest(samples[i], TRIAL_BYTES, digests[i], NULL, EVP_sha256(), NULL) != 1)
            return false;
    }
    return true;
}

static void run_trials(void)
{
    double pair_seconds = INFINITY;
    double libcrypto_seconds = INFINITY;

    if (!sha256_pair_is_supported())
        return;
    for (size_t i = 0; i < TRIAL_BYTES; i++) {
        samples[0][i] = (uint8_t)(i % 251);
        samples[1][i] = (uint8_t)(i % 241);
    }
    for (size_t trial = 0; trial < TRIALS; trial++) {
        uint8_t ours[2][TRIAL_DIGEST_BYTES];
        uint8_t theirs[2][TRIAL_DIGEST_BYTES];
        const double began = now_seconds();

        hash_as_pair(ours);

        const double between = now_seconds();

        if (!hash_with_libcrypto(theirs) || memcmp(ours, theirs, sizeof ours) != 0)
            return;

        const double ended = now_seconds();

        if (between - began < pair_seconds)
            pair_seconds = between - began;
        if (ended - between < libcrypto_seconds)
            libcrypto_seconds = ended - between;
    }
    is_faster = libcrypto_seconds > GAIN_MIN * pair_seconds;
}

bool sha256_pair_is_faster(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, run_trials);
    return is_faster;
}
