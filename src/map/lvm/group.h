/* Works out from an LVM volume group's metadata what lies where on one disk. */
#pragma once

#include "map/lvm/label.h"

/* Ranges of the disk. Neighbours are joined. */
struct pieces {
    struct range *list;
    size_t count;
};

/* A physical volume on the disk. */
struct lvm_member {
    struct range range;
    struct lvm_label label;
    bool is_in_group;   /* the group that was last read lists it */
    struct pieces free; /* ascending */
};

/* A logical volume that has extents on the disk. */
struct lvm_volume {
    char name[264];       /* "GROUP/VOLUME" */
    struct pieces pieces; /* in the volume's order, if it is plain */
    const char *obstacle; /* NULL if it is plain: linear, all on this disk, and no part of another volume */
};

/* Starts zeroed. */
struct lvm_group {
    struct lvm_volume *volumes;
    size_t volume_count;
};

/* Sets each member's `is_in_group`, and for those that are, `free`. Close the group even if this fails. */
bool lvm_group_read(struct lvm_group *group, const char *text, struct lvm_member *members,
                    size_t member_count, struct task *task, struct error *error) MUST_CHECK;
void lvm_group_close(struct lvm_group *group);

bool pieces_add(struct pieces *pieces, struct range range, struct error *error) MUST_CHECK;
