/* Reads the label of an LVM physical volume, and the text that describes its volume group. */
#pragma once

#include "map/fs/volume.h"

enum {
    LVM_ID_LENGTH = 32,
    LVM_AREAS_MAX = 2,
};

/* Starts zeroed. Offsets count from the start of the physical volume. */
struct lvm_label {
    char id[LVM_ID_LENGTH + 1]; /* without dashes */
    uint64_t extents_offset;
    struct range areas[LVM_AREAS_MAX]; /* that hold metadata */
    size_t area_count;
    char *text; /* NULL if the physical volume keeps no copy of it */
};

/* Anything damaged or half written is a doubt. Close the label even if this fails. */
bool lvm_label_read(struct volume *volume, struct lvm_label *label, struct error *error) MUST_CHECK;
void lvm_label_close(struct lvm_label *label);
