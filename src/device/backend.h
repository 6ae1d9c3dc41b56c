/* How device_open builds a device. Nothing outside this directory needs it. */
#pragma once

#include "device/device.h"

#define ZONES_OUT_OF_REACH "it is zoned, and its zones are reached only by NVMe commands, as root"

/* Each fills in `disk`, `limits` and `block_bytes` for the open `fd`. */
void file_describe(struct device *device);
bool block_describe(struct device *device, struct error *error) MUST_CHECK;

/* The block node of the namespace whose generic character node this is, into PATH_MAX bytes. It is empty if
 * Linux makes none for such a namespace. */
bool namespace_find_block_node(struct device *device, dev_t generic, char *path,
                               struct error *error) MUST_CHECK;
/* Adds what Identify says, if the device is an NVMe namespace or a partition of one. */
bool namespace_describe(struct task *task, struct device *device, struct error *error) MUST_CHECK;
/* The same for a bare link. */
bool namespace_identify(struct device *device, struct error *error) MUST_CHECK;
/* Lets the link send I/O through io_uring. False, with the cause in `io_reason`, if that is not possible. */
bool namespace_try_passthrough(struct device *device, enum access access);

/* The two back ends. With NSCLONE_IO_SYNC they make one system call at a time, as `descriptor_start` does too
 * with NSCLONE_IO_AUTO where io_uring is denied. */
bool passthrough_start(struct device *device, enum nsclone_io io, struct error *error) MUST_CHECK;
bool descriptor_start(struct device *device, enum nsclone_io wanted, struct error *error) MUST_CHECK;
