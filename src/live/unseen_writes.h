/* Notices the requests whose completion the eBPF program has not seen, by comparing the program's count of
 * bytes with the kernel's. Some kernels skip a program now and then without counting that as a miss. */
#pragma once

#include "live/layout.h"
#include "live/program.h"

/* The program and the layout must outlive it. For a layout whose bios are followed, it finds nothing: there,
 * a write stays in flight until its completion is seen. */
struct unseen_writes {
    const struct program *program;
    const struct layout *layout;
    int64_t known_shortfall_bytes; /* of the program's count, at the start of the period */
};

/* Starts a period. Everything must be read afterwards. */
void unseen_writes_renew(struct unseen_writes *unseen);

/* Whether a request has completed unseen in this period, and is not remembered as in flight either. Amid
 * other writes, that may show only at a later call. `is_source_still` says that there may be no later call,
 * so a remembered request counts too. */
bool unseen_writes_exist(struct unseen_writes *unseen, bool is_source_still);
