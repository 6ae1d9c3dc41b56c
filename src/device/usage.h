/* The worst use that others make of a file or a block device. */
#pragma once

#include "device/users.h"

/* From harmless to harmful. */
enum usage_level {
    USAGE_FREE,
    USAGE_ATTACHED,  /* a loop or device-mapper device lies on it, with nothing known to use that */
    USAGE_READ_ONLY, /* mounted read-only */
    USAGE_CHANGING,  /* mounted read-write, swap, or held by something that cannot be seen */
};

struct usage {
    enum usage_level level;
    struct text what;
};

/* Of an open file or device, and of whatever shares its bytes. Without a descriptor, it counts as free. */
bool usage_of(int fd, enum claim claim, struct usage *usage, struct error *error) MUST_CHECK;
