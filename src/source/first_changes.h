/* Works out which leaves the first pass of a tracked backup has to read, and checks the tracker's word on the
 * others. The base of the passes' digest must hold the parent's leaves. */
#pragma once

#include "source/passes.h"

/* Starts zeroed. */
struct first_changes {
    struct passes *passes;
    struct extent_list mapped;    /* what the source's map has */
    struct extent_list remapped;  /* leaves that the parent holds otherwise than that map has them */
    struct extent_list differing; /* leaves that were reread, and are not as the parent holds them */
    struct extent_list to_read;
    uint64_t reread_bytes;
};

/* Uses the passes' map up, and gives them a copy. The result must outlive the first pass. */
struct first_changes *first_changes_new(struct passes *passes, struct error *error) MUST_CHECK;
/* Accepts NULL. */
void first_changes_free(struct first_changes *changes);

/* Reads ascending ranges of whole leaves, and compares them with the parent. Call it before the dirty pages
 * are taken, so that those include every write that it has seen. */
bool first_changes_reread(struct first_changes *changes, const struct range *ranges, size_t count,
                          struct error *error) MUST_CHECK;

/* Makes the first pass read only what is dirty or remapped. But if another leaf has proved to differ, the
 * pass will read everything, and *missed_offset is that leaf's. Otherwise it is BYTES_UNKNOWN. */
bool first_changes_apply(struct first_changes *changes, struct map *dirty, uint64_t *missed_offset,
                         struct error *error) MUST_CHECK;
