/* What a folder holds, whether it is local or remote. */
#pragma once

#include "base/error.h"

struct stored_file {
    bool exists;
    bool is_folder;
    uint64_t bytes;
    uint64_t modified_ns; /* since 1970 */
};

struct listed_file {
    char *name;
    struct stored_file file;
};

/* Starts zeroed. */
struct listing {
    bool exists;
    struct listed_file *files; /* regular files and folders, hidden ones too, in no order */
    size_t count;
    size_t capacity;
};

bool listing_add(struct listing *listing, const char *name, struct stored_file file,
                 struct error *error) MUST_CHECK;

/* The file of that name, which `exists` only if the listing has it. */
struct stored_file listing_find(const struct listing *listing, const char *name);

/* Leaves it zeroed. */
void listing_close(struct listing *listing);

/* Whether two looks at one name have found the same file. */
bool is_same_file(struct stored_file a, struct stored_file b);
