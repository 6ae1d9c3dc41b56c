/* The block layer merges adjacent requests, and knows neither a namespace's atomic boundary nor an I/O
 * boundary that is no power of two. It never merges requests of different priority, so the two sides of such
 * a boundary get neighbouring levels of the caller's own priority. */
#pragma once

#include "device/device.h"

/* As io_uring takes it; 0 if it must be left alone. */
uint16_t priority_of_caller(void);

/* For a request at this offset; 0, which keeps the caller's, where the device has no such boundary. */
uint16_t priority_at(const struct device *device, uint16_t callers, uint64_t offset);
