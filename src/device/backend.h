/* How device_open builds a device. Nothing outside this directory needs it. */
#pragma once

#include "device/device.h"

#define ZONES_OUT_OF_REACH "it is zoned, and its zones are reached only by NVMe commands, as root"

/* Each fills in `disk`, `limits` and `block_bytes` for the open `fd`. */
void file_describe(struct device *device);
bool block_describe(struct device *device, struct error *error) MUST_CHECK;

/* Adds how a block device can be zeroed and whether it is thin. It needs `sysfs`. */
void provisioning_describe(struct device *device);

/* Adds what Identify says, if the device is an NVMe namespace or a partition of one. */
bool namespace_describe(struct task *task, struct device *device, struct error *error) MUST_CHECK;
/* The same for a bare link. */
bool namespace_identify(struct device *device, struct error *error) MUST_CHECK;

/* Chooses the I/O path of a device that has been described, and starts its back end. */
bool io_path_start(struct device *device, enum nsclone_io wanted, enum access access,
                   struct error *error) MUST_CHECK;

/* The back end for files and block nodes. With NSCLONE_IO_SYNC it makes one system call at a time, as it does
 * with NSCLONE_IO_AUTO where io_uring is denied. */
bool descriptor_start(struct device *device, enum nsclone_io wanted, struct error *error) MUST_CHECK;
extern const struct device_ops descriptor_ops;

/* The back end of NVMe commands: through the link's ring, or without `uses_ring` by ioctl. */
bool passthrough_start(struct device *device, bool uses_ring, struct error *error) MUST_CHECK;
extern const struct device_ops passthrough_ops;

/* Both at once, after descriptor_start: data goes through the block node, and zeroing by NVMe commands. */
bool split_start(struct device *device, bool uses_ring, struct error *error) MUST_CHECK;
/* For split_start: readies the second back end without making it the device's. */
bool passthrough_attach(struct device *device, bool uses_ring, struct error *error) MUST_CHECK;
