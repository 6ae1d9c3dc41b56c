#include "store/listing.h"

#include <string.h>

bool listing_add(struct listing *listing, const char *name, struct stored_file file, struct error *error)
{
    if (listing->count == listing->capacity) {
        const size_t capacity = 2 * listing->capacity + 64;
        struct listed_file *files = reallocarray(listing->files, capacity, sizeof *files);

        if (files == NULL)
            return fail(error, NSCLONE_FAILED, "out of memory");
        listing->files = files;
        listing->capacity = capacity;
    }

    char *copy = strdup(name);

    if (copy == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");
    listing->files[listing->count++] = (struct listed_file){copy, file};
    return true;
}

struct stored_file listing_find(const struct listing *listing, const char *name)
{
    for (size_t i = 0; i < listing->count; i++) {
        if (strcmp(listing->files[i].name, name) == 0)
            return listing->files[i].file;
    }
    return (struct stored_file){0};
}

void listing_close(struct listing *listing)
{
    for (size_t i = 0; i < listing->count; i++)
        free(listing->files[i].name);
    free(listing->files);
    *listing = (struct listing){0};
}

bool is_same_file(struct stored_file a, struct stored_file b)
{
    return a.exists && b.exists && a.bytes == b.bytes && a.modified_ns == b.modified_ns;
}
