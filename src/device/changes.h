/* Notices when others write to a device, and keeps the kernel's caches in step with the device. */
#pragma once

#include "device/device.h"

/* Writes back what the kernel has cached for the device and for every node that shares its bytes, so that the
 * device's map and blocks are current. The device is then "settled". */
bool device_settle(const struct device *device, struct error *error) MUST_CHECK;

/* A number that changes when a settled device is written to, as far as the kernel shows that. It misses
 * passthrough commands, other hosts, and a partition that is written through its whole disk. */
uint64_t device_write_stamp(const struct device *device);
/* As device_write_stamp, but a member of an md array counts what is written to the array. That leaves out
 * md's own writes of its superblock and bitmap, which go on during a freeze. */
uint64_t device_data_stamp(const struct device *device);
/* False if the stamps cannot change: for a partition of a multipath namespace, or with queue/iostats off. */
bool device_counts_writes(const struct device *device);
/* For a loop device, the write stamp of its file. It is 0 for any other device, for a file that has no name
 * here, and unless `accepts_part` for a device that covers only a part of its file. */
uint64_t block_backing_stamp(dev_t device, bool accepts_part);

/* The bytes of all write and discard requests that a whole disk has completed, by the kernel's own count. It
 * stands still while queue/iostats is off. */
uint64_t block_completed_bytes(dev_t disk);

/* Whether a write may have been issued and has not completed. */
bool block_is_being_written(dev_t device);

/* Both wait a moment for such writes to complete. False if some are still in flight. */
bool block_await_writes(dev_t device);
bool device_await_writes(const struct device *device);

/* Also true if the kernel does not show the size. */
bool device_has_kept_its_size(const struct device *device);

/* Why writes that succeeded may be missing all the same, as words that follow the device's name; or NULL. */
const char *device_doubt_about_writes(const struct device *device);

/* Whether a file is unchanged since it was opened, or another device still has the size that it had then. */
bool device_is_unchanged(const struct device *device);

/* Drops a block node's page cache, which does not follow writes through its partitions or by passthrough. */
void device_drop_cache(const struct device *device);

/* Has the kernel drop its caches and reread the partitions, after the device's contents were replaced. */
void device_reread_partitions(const struct device *device, struct task *task);
