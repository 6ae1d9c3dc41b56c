#include "base/extent_list.h"

#include "base/scratch.h"

#include <stdlib.h>

static bool overflow_failed(struct error *error)
{
    return fail(error, NSCLONE_FAILED, "cannot keep the list of extents in a temporary file: %m; set TMPDIR");
}

bool extent_list_add(struct extent_list *list, struct listed_extent extent, struct error *error)
{
    struct listed_extent *last = list->count > 0 ? &list->newest[list->count - 1] : NULL;

    if (last != NULL && last->end == extent.start && last->kind == extent.kind) {
        last->end = extent.end;
        return true;
    }
    if (list->count == COUNT_OF(list->newest)) {
        if (list->overflow == NULL)
            list->overflow = scratch_open_anywhere();
        if (list->overflow == NULL || fwrite(list->newest, sizeof list->newest, 1, list->overflow) != 1 ||
            fflush(list->overflow) != 0)
            return overflow_failed(error);
        list->overflow_count += list->count;
        list->count = 0;
    }
    list->newest[list->count++] = extent;
    return true;
}

bool extent_list_next(struct extent_list *list, struct listed_extent *extent, struct error *error)
{
    if (list->overflow != NULL && !list->has_read_overflow) {
        if (!list->reading && fseek(list->overflow, 0, SEEK_SET) != 0)
            return overflow_failed(error);
        list->reading = true;
        if (fread(extent, sizeof *extent, 1, list->overflow) == 1)
            return true;
        if (ferror(list->overflow))
            return overflow_failed(error);
        list->has_read_overflow = true;
    }
    *extent = list->read_count < list->count ? list->newest[list->read_count++] : (struct listed_extent){0};
    return true;
}

void extent_list_rewind(struct extent_list *list)
{
    list->read_count = 0;
    list->reading = false;
    list->has_read_overflow = false;
}

uint64_t extent_list_length(const struct extent_list *list)
{
    return list->overflow_count + list->count;
}

bool extent_list_seek(struct extent_list *list, uint64_t index, struct error *error)
{
    list->reading = true;
    list->has_read_overflow = index >= list->overflow_count;
    list->read_count = list->has_read_overflow ? index - list->overflow_count : 0;
    if (!list->has_read_overflow &&
        fseeko(list->overflow, (off_t)(index * sizeof(struct listed_extent)), SEEK_SET) != 0)
        return overflow_failed(error);
    return true;
}

void extent_list_close(struct extent_list *list)
{
    if (list->overflow != NULL)
        fclose(list->overflow);
    list->overflow = NULL;
}

void extent_list_free(struct extent_list *list)
{
    if (list != NULL)
        extent_list_close(list);
    free(list);
}
