/* Prints how fast one core hashes a batch of full leaves: as nsclone does, and with libcrypto alone. */
#include "base/sha256_choice.h"
#include "base/task.h"
#include "image/digest.h"

#include <err.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>

enum {
    ROUNDS = 301
};

static struct leaf_list leaves;
static uint8_t digests[BATCH_LEAVES_MAX][DIGEST_BYTES];

static int compare_seconds(const void *left, const void *right)
{
    return (*(const double *)left > *(const double *)right) -
           (*(const double *)left < *(const double *)right);
}

static double median_rate(double seconds[ROUNDS])
{
    qsort(seconds, ROUNDS, sizeof *seconds, compare_seconds);
    return (double)BATCH_DATA_BYTES / seconds[ROUNDS / 2] / 1e9;
}

static double time_nsclone(struct hasher *hasher, const struct batch *batch)
{
    const double began = now_seconds();
    struct error error;

    if (!digest_leaves(hasher, batch, &leaves, digests, &error))
        errx(1, "%s", error.message);
    return now_seconds() - began;
}

static double time_libcrypto(const struct batch *batch)
{
    const double began = now_seconds();

    if (EVP_Digest(batch->payload.data, BATCH_DATA_BYTES, digests[0], NULL, EVP_sha256(), NULL) != 1)
        errx(1, "libcrypto failed");
    return now_seconds() - began;
}

int main(void)
{
    CLEANUP(hasher_close) struct hasher hasher = {0};
    struct error error;
    struct batch *batch = batch_new(&error);
    double ours[ROUNDS];
    double theirs[ROUNDS];

    if (batch == NULL || getrandom(batch->payload.data, BATCH_DATA_BYTES, 0) != BATCH_DATA_BYTES)
        err(1, "no random data");
    batch->payload.block_size = SECTOR_BYTES;
    batch_append(batch, EXTENT_DATA, BATCH_DATA_BYTES);
    batch_lay_out(batch, PAGE_BYTES);
    for (; leaves.count < batch->leaf_count; leaves.count++)
        leaves.indexes[leaves.count] = leaves.count;

    for (size_t i = 0; i < ROUNDS; i++) {
        ours[i] = time_nsclone(&hasher, batch);
        theirs[i] = time_libcrypto(batch);
    }
    printf("One core hashes %.2f GB/s, %s. That is %.2f times libcrypto's %.2f GB/s.\n", median_rate(ours),
           sha256_pair_is_faster() ? "in pairs" : "with libcrypto", median_rate(ours) / median_rate(theirs),
           median_rate(theirs));
    batch_free(batch);
    return 0;
}
