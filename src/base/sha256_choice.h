/* Chooses between sha256_pair.h and libcrypto. Some processors have the SHA instructions, but gain nothing
 * from a second message. */
#pragma once

#include <stdbool.h>

/* True if pairs are supported, agree with libcrypto, and are clearly faster. The first call finds out by a
 * trial, in less than a millisecond. */
bool sha256_pair_is_faster(void);
