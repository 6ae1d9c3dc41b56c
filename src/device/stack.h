/* The block devices that share bytes with a file or a device, and that Linux does not keep apart from it. */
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
    RELATION_ABOVE,  /* a loop or device-mapper device on any of the others, or a partition of that */
    RELATION_BESIDE, /* a loop device on the same bytes of what lies under the object */
    RELATION_TWIN, /* the same namespace by another path, where Linux gives each path a node; or its partition
                    */
};

struct stack {
    struct layer {
        dev_t device;
        enum relation relation;
    } layers[STACK_MAX];
    size_t count;
    bool incomplete;
};

void stack_find(const struct stat *object, struct stack *stack);

/* Adds a device that lies above the object in some other way, and all that lies on that device. */
void stack_add(struct stack *stack, dev_t device);

bool stack_has(const struct stack *stack, dev_t device);

/* "/dev/sda1" or "/dev/mapper/vg-root" */
struct text block_name(dev_t device);

/* Whether something is this file or node, or a partition of it, or a loop device on it. */
bool lies_on(const struct stat *upper, const struct stat *object);

/* What lies directly under a partition or a loop device. `path`, of PATH_MAX bytes, is empty if it has no
 * name. *all says whether the device covers the whole of it. */
bool stack_below(dev_t device, struct stat *below, char *path, bool *all);

/* Opens the node of a block device; -1 if it has none, or with the errno of open. */
int open_block_node(dev_t device, int flags);

/* Whether two names lead to the same file or device. */
bool same_object(const struct stat *a, const struct stat *b);
