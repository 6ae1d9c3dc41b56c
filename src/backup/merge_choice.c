#include "backup/merge_choice.h"

#include "backup/lineage.h"
#include "stream/image_reader.h"

enum {
    /* A new full image is written once that frees a third of its size. */
    BASE_SAVING_DIVISOR = 3,
    /* So many dropped backups wait at most for one of a higher tier, as a month's days do for its end. */
    WAITING_MAX = 31,
    TOP_TIER_WAITING_MAX = 7,
    /* Without a higher tier, an image is taken in only if it is at most this many times the newer ones. */
    SIZE_FACTOR = 2,
    /* A merge does not wait once the free space is less than so many times what it needs, or than this part
     * of the folder. */
    ROOM_FACTOR = 2,
    FREE_SPACE_DIVISOR = 8,
};

/* A kept backup with the dropped ancestors that only it needs. */
struct segment {
    size_t links[CHAIN_IMAGES_MAX]; /* the kept one, and then its ancestors */
    size_t count;
};

/* What makes merges due, apart from the images themselves. */
struct merge_urge {
    uint32_t top_tier;
    uint64_t free_bytes;
    bool is_eager;
    bool is_short_of_room;
};

static size_t count_children(const struct folder *folder, size_t index)
{
    size_t count = 0;

    for (size_t i = 0; i < folder->count; i++)
        count += i != index && may_be_parent(&folder->entries[index], &folder->entries[i]);
    return count;
}

/* A child of version 1 names its parent's very file, and a file that cannot be read may be such a child. */
static bool can_be_replaced(const struct folder *folder, size_t index)
{
    for (size_t i = 0; i < folder->count; i++) {
        const struct folder_entry *child = &folder->entries[i];

        if (i == index || !may_be_parent(&folder->entries[index], child))
            continue;
        if (child->access == ENTRY_READ ? child->parent_identity.created_ns == 0 : child->sequence == 0)
            return false;
    }
    return true;
}

static void find_segment(const struct folder *folder, const struct decision *decisions, size_t kept,
                         struct segment *segment)
{
    const struct folder_entry *entry = &folder->entries[kept];

    segment->links[0] = kept;
    segment->count = 1;
    if (decisions[kept].is_dropped || entry->sequence == 0 || entry->is_full ||
        health_state(folder, kept) >= STATE_BROKEN)
        return;
    for (size_t link = parent_of(folder, kept);
         link < folder->count && decisions[link].is_dropped && count_children(folder, link) == 1 &&
         segment->count < COUNT_OF(segment->links);
         link = parent_of(folder, link))
        segment->links[segment->count++] = link;
}

size_t count_waiting(const struct folder *folder, const struct decision *decisions)
{
    struct segment segment;
    size_t count = 0;

    for (size_t i = 0; i < folder->count; i++) {
        find_segment(folder, decisions, i, &segment);
        count += segment.count - 1;
    }
    return count;
}

static struct folder_entry *entry_of(const struct folder *folder, const struct segment *segment, size_t link)
{
    return &folder->entries[segment->links[link]];
}

static struct merge merge_of(const struct folder *folder, const struct segment *segment, size_t dropped_count)
{
    struct merge merge = {.target = segment->links[0], .dropped_count = dropped_count};

    for (size_t link = 0; link <= dropped_count; link++)
        merge.bytes += entry_of(folder, segment, link)->file.bytes;
    return merge;
}

/* The result goes into the health file, so a point is counted only once. */
static bool count_data(const struct folder *folder, struct folder_entry *entry, struct error *error)
{
    const struct image_settings settings = {.input.keys = folder->settings.keys, .view = VIEW_DISK};
    CLEANUP(image_reader_closep)
    struct image_reader *image = image_reader_open(folder->task, entry->path, settings, error);

    if (image == NULL || !image_reader_for_each(image, TABLES_ONLY, NULL, NULL, error))
        return false;
    entry->data_bytes = image->streamed_bytes[EXTENT_DATA];
    entry->has_news = true;
    return true;
}

/* For a segment that ends with a full image. The data that lasts is taken to compress as all of it has. */
static bool estimate_base(const struct folder *folder, const struct segment *segment, struct merge *merge,
                          bool *is_worth_it, struct error *error)
{
    /* A dry run takes the disk to be as in the backup before. */
    const bool is_planned = folder_is_planned(folder, entry_of(folder, segment, 0));
    struct folder_entry *target = entry_of(folder, segment, is_planned ? 1 : 0);
    uint64_t stored_bytes = 1;

    *merge = merge_of(folder, segment, segment->count - 1);
    merge->takes_base = true;
    *is_worth_it = false;
    if (target->data_bytes == 0 && target->access == ENTRY_LOCKED)
        return true;
    if (target->data_bytes == 0 && !count_data(folder, target, error))
        return false;
    for (size_t link = 0; link < segment->count; link++)
        stored_bytes += entry_of(folder, segment, link)->contents.stored_bytes;

    const uint64_t old_bytes = merge->bytes;
    const double lasting_share = (double)min_u64(target->data_bytes, stored_bytes) / (double)stored_bytes;

    merge->bytes = (uint64_t)((double)old_bytes * lasting_share);
    *is_worth_it = old_bytes - merge->bytes >= merge->bytes / BASE_SAVING_DIVISOR;
    return true;
}

/* How many of a segment's dropped incrementals are due. */
static size_t count_due(const struct folder *folder, const struct decision *decisions,
                        const struct segment *segment, size_t incrementals, uint32_t top_tier)
{
    const uint32_t tier = decisions[segment->links[0]].tier;
    size_t count = 0;

    while (count < incrementals && decisions[segment->links[count + 1]].tier < tier)
        count++;
    if (count > 0 || incrementals == 0)
        return count;
    if (incrementals < (decisions[segment->links[1]].tier == top_tier ? TOP_TIER_WAITING_MAX : WAITING_MAX))
        return 0;
    while (count < incrementals && entry_of(folder, segment, count + 1)->file.bytes <=
                                       SIZE_FACTOR * merge_of(folder, segment, count).bytes)
        count++;
    return count;
}

static uint64_t folder_bytes(const struct folder *folder)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < folder->count; i++)
        bytes += folder->entries[i].file.bytes;
    return bytes;
}

static bool has_room_for_base(const struct folder *folder, const struct merge *merge, uint64_t free_bytes)
{
    struct folder_entry *target = &folder->entries[merge->target];

    if (merge->bytes < free_bytes)
        return true;
    task_alert(folder->task,
               "%s has no room for a new full image of about %s, so the old one stays; it has %s free",
               folder->path, text_size(merge->bytes).s, text_size(free_bytes).s);
    target->lacks_room_as_base = true;
    return false;
}

static bool choose_in_segment(const struct folder *folder, const struct decision *decisions,
                              const struct segment *segment, struct merge_urge urge, struct merge *merge,
                              struct error *error)
{
    const bool has_base = entry_of(folder, segment, segment->count - 1)->is_full;
    const size_t incrementals = segment->count - 1 - has_base;
    bool is_worth_it = false;

    if (has_base && !entry_of(folder, segment, 0)->lacks_room_as_base) {
        if (!estimate_base(folder, segment, merge, &is_worth_it, error))
            return false;
        if ((is_worth_it || urge.is_eager) && has_room_for_base(folder, merge, urge.free_bytes))
            return true;
    }
    *merge = merge_of(folder, segment, incrementals);
    if (!urge.is_eager && !urge.is_short_of_room && urge.free_bytes / ROOM_FACTOR >= merge->bytes)
        *merge =
            merge_of(folder, segment, count_due(folder, decisions, segment, incrementals, urge.top_tier));
    return true;
}

bool choose_merge(struct folder *folder, const struct decision *decisions, uint32_t top_tier, bool is_eager,
                  struct merge *merge, struct error *error)
{
    const uint64_t free_bytes = store_free_bytes(folder->path);
    const struct merge_urge urge = {top_tier, free_bytes, is_eager,
                                    free_bytes < folder_bytes(folder) / FREE_SPACE_DIVISOR};
    struct segment segment;

    *merge = (struct merge){0};
    for (size_t i = 0; i < folder->count; i++) {
        struct merge found;

        find_segment(folder, decisions, i, &segment);
        if (segment.count == 1 || folder->entries[i].is_left_unmerged || !can_be_replaced(folder, i))
            continue;
        if (!choose_in_segment(folder, decisions, &segment, urge, &found, error))
            return false;
        if (found.dropped_count > 0 && (merge->dropped_count == 0 || found.bytes < merge->bytes))
            *merge = found;
    }
    return true;
}
