/* Whether a target's size, block size, metadata and zones can hold the disk. */
#pragma once

#include "target/state.h"

/* A target without a device is a new file. */
bool check_geometry(struct target *target, struct error *error) MUST_CHECK;
