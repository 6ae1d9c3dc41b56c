/* Checks every image of a folder in full, and every chain. */
#pragma once

#include "backup/health.h"

/* What the checks of one image came to. */
struct finding {
    enum nsclone_status status;
    char *message; /* NULL if it is intact */
    bool is_gone;  /* another job has pruned or merged the image meanwhile, so ignore the rest */
};

/* Starts zeroed. */
struct audit {
    struct finding *findings; /* for each entry */
    size_t count;
    bool is_complete;
};

/* Reads a folder, warns of each fault, and notes it in the health file. Fails with the worst finding.
 */
bool audit_folder(struct audit *audit, struct folder *folder, struct error *error) MUST_CHECK;
void audit_close(struct audit *audit);
