/* Makes a source read-only. */
#pragma once

#include "device/device.h"

enum {
    PROTECTED_NODES_MAX = 32
};

/* What was changed. */
struct protection {
    int fd;
    bool is_file;                     /* else it is a device, and writable again after a reboot */
    struct text gap;                  /* what can still write, or empty */
    dev_t nodes[PROTECTED_NODES_MAX]; /* the other nodes of a namespace, where each path has its own */
    size_t node_count;
    bool set_read_only;
    mode_t mode; /* of a file, before */
    bool set_immutable;
    char undo_command[MESSAGE_MAX]; /* for a shell; empty if it was read-only already */
};

/* Why `protect` is certain to fail, or NULL. */
const char *protect_obstacle(const struct device *device);

/* A block device stays read-only until the next boot. A file loses its write permissions, and since root
 * ignores those, becomes immutable where that is allowed. If it fails, nothing is changed. */
bool protect(const struct device *device, struct protection *protection, struct error *error) MUST_CHECK;

/* Call one of these after it has succeeded. */
void protect_keep(const struct protection *protection);
void protect_undo(const struct protection *protection);
