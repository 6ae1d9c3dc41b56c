/* Decides whether another host can write to a disk. */
#pragma once

#include "device/device.h"

/* True if the drive shows that only this host can write to the namespace now. If two such answers have the
 * same *stamp, that also held in between; but for answers in different jobs, only with `between_jobs`. May
 * send a few commands to the drive. */
bool device_excludes_other_hosts(const struct device *device, bool between_jobs, uint64_t *stamp);

/* Whether a whole disk that is not NVMe is reached over a network, where other hosts may reach it too. */
bool block_is_networked(dev_t disk);
