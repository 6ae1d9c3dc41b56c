/* Finds the thin volume or the thin SCSI disk that a block device is, or is one plain piece of. */
#pragma once

#include "device/device.h"

/* Fills in the device's `provider`. With one, its holes read as zeros. It needs `sysfs`. */
void provider_describe(struct device *device);

/* Whether the device no longer lies where its `provider` says, as after pvmove. */
bool provider_has_moved(const struct device *device);
