/* Finds the block devices that share bytes with an "object" (a file or a block device), and that Linux does
 * not keep apart from the object. */
#pragma once

#include "base/text.h"

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/stat.h>

enum {
    STACK_MAX = 1024
};

enum relation {
    RELATION_SELF,   /* the object, or a partition of it */
    RELATION_ABOVE,  /* a loop or device-mapper device on another entry, or a partition of such a device */
    RELATION_BESIDE, /* a loop device that covers the same bytes of whatever lies under the object */
    RELATION_TWIN,   /* the same NVMe namespace or partition by another path, where each path has a node */
};

struct stack {
    struct stack_entry {
        dev_t device;
        enum relation relation;
    } entries[STACK_MAX];
    size_t count;
    bool incomplete; /* there are more than STACK_MAX */
};

void stack_find(const struct stat *object, struct stack *stack);

/* Adds a device that lies above the object in a way that stack_find misses, and all the devices on it. */
void stack_add(struct stack *stack, dev_t device);

bool stack_has(const struct stack *stack, dev_t device);

/* "/dev/sda1" or "/dev/mapper/vg-root" */
struct text block_name(dev_t device);

/* Whether `upper` is the object, or reaches the object through partitions and loop devices. */
bool lies_on(const struct stat *upper, const struct stat *object);

/* Finds what lies directly under a partition or a loop device; false for other devices. `path`, of PATH_MAX
 * bytes, is left empty if `below` has no name. *covers_all says whether the device covers all of `below`. */
bool stack_below(dev_t device, struct stat *below, char *path, bool *covers_all);

/* As stack_below, and says where in `below` the device starts. */
bool stack_start_below(dev_t device, struct stat *below, uint64_t *start_bytes);

/* Opens the node of a block device. Gives -1 and sets errno if that fails, to ENOENT if there is no node. */
int open_block_node(dev_t device, int flags);

/* Whether both are the same file or the same block device. */
bool same_object(const struct stat *a, const struct stat *b);
