/* The CPUs that this process may use: how many, and what they can do. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* How many CPUs this process can keep busy, given its affinity and its cgroup's quota. At least 1. */
uint64_t usable_cpus(void);

/* Whether the processor has instructions for both halves of AES-GCM. */
bool cpu_has_aes_gcm(void);
