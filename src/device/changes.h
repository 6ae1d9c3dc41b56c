/* Keeping in step with others who write to a device. */
#pragma once

#include "device/device.h"

/* Writes out what the kernel has cached for the device and for whatever shares its bytes, so that its map and
 * its blocks are current. */
bool device_settle(const struct device *device, struct error *error) MUST_CHECK;

/* Changes when a settled device is written to, as far as the kernel shows that. It misses passthrough
 * commands, other hosts, and a partition that is written through its whole disk. */
uint64_t device_write_stamp(const struct device *device);
/* The same, but a member of an md array counts what is written to the array. So md's own writes of its
 * superblock and bitmap, which go on during a freeze, are left out. */
uint64_t device_data_stamp(const struct device *device);
/* The same for the file under a loop device that covers all of it; otherwise 0. */
uint64_t device_backing_stamp(const struct device *device);

/* Whether a write has been issued and has not completed. */
bool device_is_being_written(const struct device *device);

/* Waits a moment for such writes to complete. False if some are still in flight. */
bool device_comes_to_rest(const struct device *device);

/* For a namespace, unless the drive shows that only this host's controllers have it. */
bool device_may_have_other_hosts(const struct device *device);

/* Whether it is a namespace, and all its paths are. */
bool device_is_on_pcie(const struct device *device);

bool device_has_kept_its_size(const struct device *device);

/* Why writes that succeeded may be missing all the same, as words that follow the device's name; or NULL. */
const char *device_doubt_about_writes(const struct device *device);

/* Whether a file is still as it was when it was opened, or a device still of that size. */
bool device_is_as_opened(const struct device *device);

/* A block node's cache does not follow writes through its partitions, or by passthrough. */
void device_drop_cache(const struct device *device);

/* Has the kernel forget what it knew of the device's contents, after they were replaced. */
void device_refresh(const struct device *device, struct task *task);
