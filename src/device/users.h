/* All that sits on a file or a block device: the devices stacked on it, the loop devices on files inside
 * those, and what uses any of them. Every decision on what to freeze, refuse or warn of starts from this
 * picture. */
#pragma once

#include "base/error.h"
#include "device/mounts.h"
#include "device/stack.h"

enum {
    USERS_MAX = 256
};

enum user_kind {
    USER_MOUNT,         /* a file system, in any namespace; listed once, however often it is mounted */
    USER_LOST_MOUNT,    /* one that no visible namespace shows: unmounted lazily, or outside our container */
    USER_SWAP,          /* a swap device, or a swap file */
    USER_UNKNOWN,       /* something else has claimed the device */
    USER_UNEXAMINED,    /* a device above the object, whose node cannot be opened to ask */
    USER_UNPLACED_LOOP, /* a loop device whose file cannot be found, and may be in a subvolume of the object's
                           btrfs */
};

struct user {
    enum user_kind kind;
    dev_t device;       /* that it uses; 0 for a swap file */
    struct mount mount; /* of a mount; of swap, only `place` */
};

struct users {
    struct stat object;
    struct stack stack;
    struct user list[USERS_MAX]; /* from the bottom of the stack up */
    size_t count;
    bool incomplete; /* there are too many */
};

/* What the caller knows of exclusive claims on the object itself. */
enum claim {
    CLAIM_NONE_BY_OTHERS,
    CLAIM_BY_OTHERS,
    CLAIM_NOT_ASKED, /* and no device is asked, since asking can make somebody's mount fail */
};

/* For free(). */
struct users *users_find(const struct stat *object, enum claim claim, struct error *error) MUST_CHECK;

/* "/dev/sda1 is mounted read-write on /srv" */
struct text user_describe(const struct user *user);

/* Whether a file or a folder, named as for openat, is stored on the object. An empty path stands for `fd`
 * itself.
 */
bool users_store(const struct users *users, int fd, const char *path);

/* The same for a caller without the picture. An open block device counts if it is stacked on the object.
 * Fails, with NSCLONE_REFUSED and `refusal` as the message, if it is stored there. */
bool check_not_stored_on(const struct stat *object, int fd, const char *path, struct error *error,
                         const char *refusal, ...) PRINTF_LIKE(5) MUST_CHECK;

/* Opens a block device once more, with an exclusive claim. -1 with errno set, to EBUSY if somebody has one.
 */
int claim_again(int fd);
