/* Decides whether another host can write to an NVMe namespace. */
#pragma once

#include "device/device.h"

/* True if the drive shows that only this host can write to the namespace now. If two such answers have the
 * same *stamp, that also held in between. May send a few commands to the drive. */
bool device_excludes_other_hosts(const struct device *device, uint64_t *stamp);
