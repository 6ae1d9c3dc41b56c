#include "map/fs/free_list.h"

void free_list_begin(struct free_list *list, const struct range *pieces, size_t piece_count)
{
    list->run_count = list->kept_run_count;
    list->pieces = pieces;
    list->piece_count = piece_count;
    list->piece_offset = 0;
    list->pending = (struct range){0};
    list->free_bytes = 0;
}

/* The range is of the device, and lies in the first piece that is left. */
static bool store(struct free_list *list, struct range range, struct error *error)
{
    const uint64_t length_before = extent_list_length(&list->extents);
    /* A kind of its own keeps each extent from being joined to the last one of another run. */
    const struct listed_extent inner = {align_up(range.start, list->unit_bytes),
                                        align_down(range.end, list->unit_bytes), length_before};

    if (inner.start >= inner.end)
        return true;
    if (list->run_count == list->kept_run_count ||
        list->runs[list->run_count - 1].piece.start != list->pieces->start) {
        struct free_run *run = APPEND(list->runs, list->run_count, error);

        if (run == NULL)
            return false;
        *run = (struct free_run){.piece = *list->pieces, .first_extent = length_before};
    }
    list->runs[list->run_count - 1].extent_count++;
    list->free_bytes += inner.end - inner.start;
    return extent_list_add(&list->extents, inner, error);
}

static bool store_pending(struct free_list *list, struct error *error)
{
    const struct range range = list->pending;

    while (list->piece_count > 0) {
        const struct range piece = *list->pieces;
        const uint64_t piece_end = list->piece_offset + (piece.end - piece.start);
        const uint64_t start = max_u64(range.start, list->piece_offset);
        const uint64_t end = min_u64(range.end, piece_end);
        const uint64_t shift = piece.start - list->piece_offset;

        if (start < end && !store(list, (struct range){start + shift, end + shift}, error))
            return false;
        if (range.end <= piece_end)
            break;
        list->pieces++;
        list->piece_count--;
        list->piece_offset = piece_end;
    }
    return true;
}

bool free_list_add(struct free_list *list, struct range range, struct error *error)
{
    if (range.start == range.end)
        return true;
    if (range.start < list->pending.end || range.end < range.start)
        return doubt(error, "its free ranges are out of order");
    if (range.start > list->pending.end) {
        if (!store_pending(list, error))
            return false;
        list->pending.start = range.start;
    }
    list->pending.end = range.end;
    return true;
}

bool free_list_keep(struct free_list *list, uint64_t *free_bytes, struct error *error)
{
    if (!store_pending(list, error))
        return false;
    list->kept_run_count = list->run_count;
    *free_bytes = list->free_bytes;
    return true;
}

bool free_list_sort(struct free_list *list, struct extent_list *sorted, struct error *error)
{
    struct listed_extent extent;

    if (list->kept_run_count > 0)
        qsort(list->runs, list->kept_run_count, sizeof *list->runs, compare_range_starts);
    for (size_t i = 0; i < list->kept_run_count; i++) {
        if (!extent_list_seek(&list->extents, list->runs[i].first_extent, error))
            return false;
        for (uint64_t done = 0; done < list->runs[i].extent_count; done++) {
            if (!extent_list_next(&list->extents, &extent, error) ||
                !extent_list_add(sorted, (struct listed_extent){extent.start, extent.end, EXTENT_HOLE},
                                 error))
                return false;
        }
    }
    return true;
}

void free_list_close(struct free_list *list)
{
    extent_list_close(&list->extents);
    free(TAKE(list->runs));
}
