/* The steps by which device_open describes a device and starts its back end. Private to src/device. */
#pragma once

#include "device/device.h"
#include "device/operations.h"

#define ZONES_OUT_OF_REACH "it is zoned, and its zones are reached only by NVMe commands, as root"

/* Each fills in `disk`, `limits` and `block_bytes` for the open `fd`. */
void file_describe(struct device *device);
bool block_describe(struct device *device, struct error *error) MUST_CHECK;

/* The operations of a block device, which every device starts with, and a namespace shares. */
extern const struct device_ops block_ops;
bool kernel_read(const struct device *device, uint64_t offset, uint8_t *data, size_t bytes);
bool kernel_write_back(const struct device *device, struct error *error);
/* The same for any node that shares bytes with the device. Accepts -1. */
bool write_back_descriptor(const struct device *device, int fd, struct error *error) MUST_CHECK;

/* Adds how a block device can be zeroed and whether it is thin. It needs `sysfs`. */
void provisioning_describe(struct device *device);

/* Adds what Identify says, if the device is an NVMe namespace or a partition of one. */
bool namespace_describe(struct task *task, struct device *device, struct error *error) MUST_CHECK;
/* The same for a device that has only a link. */
bool namespace_identify(struct device *device, struct error *error) MUST_CHECK;

/* Chooses the I/O path of a device that has been described, and starts one of the back ends below. Each of
 * those becomes the device's `backend`, which device_close closes even if the start failed. */
bool io_path_start(struct device *device, enum nsclone_io wanted, enum access access,
                   struct error *error) MUST_CHECK;

/* For files and block nodes. It makes one system call at a time with NSCLONE_IO_SYNC, and with
 * NSCLONE_IO_AUTO where io_uring is denied. */
bool descriptor_start(struct device *device, enum nsclone_io wanted, struct error *error) MUST_CHECK;

/* NVMe commands: through the link's ring, or without `uses_ring` by ioctl. */
bool passthrough_start(struct device *device, bool uses_ring, struct error *error) MUST_CHECK;
/* The same back end for split_start, which owns it. The device's limits and `backend` stay as they are. */
struct backend *passthrough_new(struct device *device, bool uses_ring, struct error *error) MUST_CHECK;

/* Both at once, after descriptor_start: data goes through the block node, and zeroing by NVMe commands. */
bool split_start(struct device *device, bool uses_ring, struct error *error) MUST_CHECK;
