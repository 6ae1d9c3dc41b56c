/* A logical volume is a list of segments. Only a segment of the type "striped" lies directly on physical
 * volumes, and with one stripe it is linear. The other types (pools, caches, RAID, snapshots) name the
 * logical volumes that they are made of. An extent that no segment has is free. */
#include "map/lvm/group.h"

#include "map/lvm/config.h"

#include <string.h>

struct physical {
    struct config_word name;
    struct lvm_member *member; /* NULL if it is on another disk */
    struct range extents;      /* of the disk, in bytes */
    struct range *used;
    size_t used_count;
};

struct reading {
    struct lvm_group *group;
    const struct config_node *root;
    const struct config_node *logical_volumes;
    uint64_t extent_bytes;
    struct physical *physicals;
    size_t physical_count;
    struct config_word *mentions; /* every string in the segments of the other types, sorted */
    size_t mention_count;
    struct task *task;
    struct error *error;
};

bool pieces_add(struct pieces *pieces, struct range range, struct error *error)
{
    if (pieces->count > 0 && pieces->list[pieces->count - 1].end == range.start) {
        pieces->list[pieces->count - 1].end = range.end;
        return true;
    }

    struct range *added = APPEND(pieces->list, pieces->count, error);

    if (added != NULL)
        *added = range;
    return added != NULL;
}

static bool is_senseless(const struct reading *reading)
{
    return doubt(reading->error, "its metadata contradicts itself or its label; run vgck");
}

static bool number_of(const struct config_node *section, const char *name, uint64_t *value)
{
    return config_number(config_find(section, name, CONFIG_NUMBER), value);
}

static bool string_is(const struct config_node *section, const char *name, const char *text)
{
    const struct config_node *node = config_find(section, name, CONFIG_STRING);

    return node != NULL && config_word_is(node->value, text);
}

static bool list_has(const struct config_node *section, const char *name, const char *text)
{
    const struct config_node *list = config_find(section, name, CONFIG_LIST);
    const struct config_node *item = config_next(list, NULL);

    while (item != NULL && !config_word_is(item->value, text))
        item = config_next(list, item);
    return item != NULL;
}

/* LVM itself refuses a status that it does not know, and ignores such a flag. `known` ends with NULL. */
static bool status_is_known(const struct config_node *section, const char *const *known)
{
    const struct config_node *status = config_find(section, "status", CONFIG_LIST);
    size_t count = 0;

    for (; *known != NULL; known++)
        count += list_has(section, "status", *known);
    return status != NULL && count == status->size - 1;
}

static bool has_id(const struct config_node *section, const char *id)
{
    const struct config_node *node = config_find(section, "id", CONFIG_STRING);

    for (size_t i = 0; node != NULL && i < node->value.length; i++) {
        if (node->value.start[i] != '-' && (*id == '\0' || node->value.start[i] != *id++))
            return false;
    }
    return node != NULL && *id == '\0';
}

static bool place_extents(const struct reading *reading, const struct config_node *section,
                          struct physical *physical)
{
    const struct lvm_member *member = physical->member;
    const uint64_t size = member->range.end - member->range.start;
    uint64_t sector = 0;
    uint64_t count = 0;

    if (!status_is_known(section, (const char *[]){"ALLOCATABLE", "EXPORTED", NULL}) ||
        list_has(section, "flags", "MISSING"))
        return doubt(reading->error, "its volume group has it as missing, or has an unknown feature");
    if (!number_of(section, "pe_start", &sector) || !number_of(section, "pe_count", &count) ||
        sector > size / SECTOR_BYTES || sector * SECTOR_BYTES != member->label.extents_offset)
        return is_senseless(reading);
    if (count > (size - sector * SECTOR_BYTES) / reading->extent_bytes)
        return doubt(reading->error, "it is larger than its place");

    const struct range extents = {sector * SECTOR_BYTES,
                                  sector * SECTOR_BYTES + count * reading->extent_bytes};

    for (size_t i = 0; i < member->label.area_count; i++) {
        if (ranges_overlap(extents, member->label.areas[i]))
            return is_senseless(reading);
    }
    physical->extents =
        (struct range){member->range.start + extents.start, member->range.start + extents.end};
    return true;
}

static struct physical *physical_named(const struct reading *reading, struct config_word name)
{
    for (size_t i = 0; i < reading->physical_count; i++) {
        if (config_words_equal(reading->physicals[i].name, name))
            return &reading->physicals[i];
    }
    return NULL;
}

static bool read_physical(struct reading *reading, const struct config_node *section,
                          struct lvm_member *members, size_t count)
{
    if (physical_named(reading, section->name) != NULL)
        return is_senseless(reading);

    struct physical *physical = APPEND(reading->physicals, reading->physical_count, reading->error);

    if (physical == NULL)
        return false;
    physical->name = section->name;
    for (struct lvm_member *member = members; member < members + count; member++) {
        if (!has_id(section, member->label.id))
            continue;

        const bool is_duplicate = physical->member != NULL || member->is_in_group;

        member->is_in_group = true;
        physical->member = member;
        if (is_duplicate)
            return doubt(reading->error, "two physical volumes have the same UUID");
    }
    return physical->member == NULL || place_extents(reading, section, physical);
}

/* A stripe is two items of a list: a physical volume, and the first extent there. */
static bool read_stripe(const struct reading *reading, const struct config_node *name, uint64_t count,
                        struct lvm_volume *volume)
{
    struct physical *physical = physical_named(reading, name->value);
    uint64_t first = 0;

    if (physical == NULL || !config_number(name + 1, &first))
        return is_senseless(reading);
    if (physical->member == NULL) {
        volume->obstacle = "a part of it is on another disk";
        return true;
    }
    if (first + count > (physical->extents.end - physical->extents.start) / reading->extent_bytes)
        return is_senseless(reading);

    const uint64_t start = physical->extents.start + first * reading->extent_bytes;
    struct range *used = APPEND(physical->used, physical->used_count, reading->error);

    if (used == NULL)
        return false;
    *used = (struct range){start, start + count * reading->extent_bytes};
    return pieces_add(&volume->pieces, *used, reading->error);
}

static bool read_striped(const struct reading *reading, const struct config_node *segment, uint64_t extents,
                         struct lvm_volume *volume)
{
    const struct config_node *stripes = config_find(segment, "stripes", CONFIG_LIST);
    uint64_t count = 0;

    if (stripes == NULL || !number_of(segment, "stripe_count", &count) || count == 0 ||
        extents % count != 0 || stripes->size != 1 + 2 * count)
        return is_senseless(reading);
    if (count > 1)
        volume->obstacle = "it is striped";
    for (size_t i = 0; i < count; i++) {
        if (!read_stripe(reading, stripes + 1 + 2 * i, extents / count, volume))
            return false;
    }
    return true;
}

static bool read_segments(const struct reading *reading, const struct config_node *section,
                          struct lvm_volume *volume)
{
    uint64_t segments_left = 0;
    uint64_t reached = 0;

    if (!number_of(section, "segment_count", &segments_left))
        return is_senseless(reading);
    for (const struct config_node *segment = NULL; (segment = config_next(section, segment)) != NULL;) {
        uint64_t first = 0;
        uint64_t extents = 0;

        if (segment->type != CONFIG_SECTION)
            continue;
        if (!number_of(segment, "start_extent", &first) || !number_of(segment, "extent_count", &extents) ||
            first != reached || extents == 0)
            return is_senseless(reading);
        reached += extents;
        segments_left--;
        if (!string_is(segment, "type", "striped"))
            volume->obstacle = "it is not linear";
        else if (!read_striped(reading, segment, extents, volume))
            return false;
    }
    return segments_left == 0 || is_senseless(reading);
}

static int compare_words(const void *left, const void *right)
{
    const struct config_word *a = left;
    const struct config_word *b = right;

    if (a->length != b->length)
        return a->length < b->length ? -1 : 1;
    return memcmp(a->start, b->start, a->length);
}

static bool list_mentions(struct reading *reading)
{
    const struct config_node *volumes = reading->logical_volumes;

    for (const struct config_node *volume = NULL; (volume = config_next(volumes, volume)) != NULL;) {
        for (const struct config_node *segment = NULL; (segment = config_next(volume, segment)) != NULL;) {
            if (segment->type != CONFIG_SECTION || string_is(segment, "type", "striped"))
                continue;
            for (const struct config_node *node = segment; node < segment + segment->size; node++) {
                struct config_word *word = NULL;

                if (node->type != CONFIG_STRING)
                    continue;
                word = APPEND(reading->mentions, reading->mention_count, reading->error);
                if (word == NULL)
                    return false;
                *word = node->value;
            }
        }
    }
    if (reading->mention_count > 0)
        qsort(reading->mentions, reading->mention_count, sizeof *reading->mentions, compare_words);
    return true;
}

static bool is_mentioned(const struct reading *reading, struct config_word name)
{
    return reading->mention_count > 0 &&
           bsearch(&name, reading->mentions, reading->mention_count, sizeof name, compare_words) != NULL;
}

/* A snapshot goes on using the blocks that its origin's file system has freed. So does a pool, whose data may
 * even start with the file system of one of its volumes. */
static bool read_logical(const struct reading *reading, const struct config_node *section)
{
    struct lvm_group *group = reading->group;
    struct lvm_volume *volume = APPEND(group->volumes, group->volume_count, reading->error);

    if (volume == NULL || !task_tick(reading->task, reading->error) ||
        !read_segments(reading, section, volume))
        return false;
    snprintf(volume->name, sizeof volume->name, "%.*s/%.*s", (int)reading->root->name.length,
             reading->root->name.start, (int)section->name.length, section->name.start);
    if (is_mentioned(reading, section->name) || !list_has(section, "status", "VISIBLE"))
        volume->obstacle = "it belongs to a snapshot, a pool, a cache or an array";
    else if (!status_is_known(section, (const char *[]){"READ", "WRITE", "VISIBLE", "FIXED_MINOR", NULL}))
        volume->obstacle = "it is being moved, or has an unknown feature";
    if (volume->pieces.count == 0)
        group->volume_count--;
    return true;
}

static bool list_free(const struct reading *reading, const struct physical *physical)
{
    uint64_t reached = physical->extents.start;

    /* Such as the mirror by which pvmove copies extents. */
    if (is_mentioned(reading, physical->name))
        return doubt(reading->error, "its extents are being moved, or are used in an unknown way");
    if (physical->used_count > 0)
        qsort(physical->used, physical->used_count, sizeof *physical->used, compare_range_starts);
    for (size_t i = 0; i <= physical->used_count; i++) {
        const struct range used =
            i < physical->used_count ? physical->used[i] : (struct range){physical->extents.end, 0};

        if (used.start < reached)
            return is_senseless(reading);
        if (used.start > reached &&
            !pieces_add(&physical->member->free, (struct range){reached, used.start}, reading->error))
            return false;
        reached = used.end;
    }
    return true;
}

/* The text has one section, which is named after the group. */
static bool read_group_settings(struct reading *reading, const struct config_node *all)
{
    static const char *const known[] = {"READ",      "WRITE",  "RESIZEABLE", "EXPORTED",
                                        "CLUSTERED", "SHARED", NULL};
    const struct config_node *root = config_next(all, NULL);
    uint64_t version = 0;
    uint64_t sectors = 0;

    while (root != NULL && root->type != CONFIG_SECTION)
        root = config_next(all, root);
    if (root == NULL || !number_of(root, "extent_size", &sectors) || sectors == 0 || sectors > UINT32_MAX)
        return is_senseless(reading);
    if (!number_of(all, "version", &version) || version != 1 || !status_is_known(root, known))
        return doubt(reading->error, "its volume group has an unknown feature");
    reading->root = root;
    reading->logical_volumes = config_find(root, "logical_volumes", CONFIG_SECTION);
    reading->extent_bytes = sectors * SECTOR_BYTES;
    return true;
}

static void reading_close(struct reading *reading)
{
    for (size_t i = 0; i < reading->physical_count; i++)
        free(reading->physicals[i].used);
    free(reading->physicals);
    free(reading->mentions);
}

bool lvm_group_read(struct lvm_group *group, const char *text, struct lvm_member *members,
                    size_t member_count, struct task *task, struct error *error)
{
    CLEANUP(freep) struct config_node *all = config_parse(text, error);
    CLEANUP(reading_close) struct reading reading = {.group = group, .task = task, .error = error};

    if (all == NULL || !read_group_settings(&reading, all) || !list_mentions(&reading))
        return false;

    const struct config_node *physicals = config_find(reading.root, "physical_volumes", CONFIG_SECTION);

    for (const struct config_node *node = NULL; (node = config_next(physicals, node)) != NULL;) {
        if (!task_tick(task, error) || !read_physical(&reading, node, members, member_count))
            return false;
    }
    for (const struct config_node *node = NULL;
         (node = config_next(reading.logical_volumes, node)) != NULL;) {
        if (!read_logical(&reading, node))
            return false;
    }
    for (size_t i = 0; i < reading.physical_count; i++) {
        if (reading.physicals[i].member != NULL && !list_free(&reading, &reading.physicals[i]))
            return false;
    }
    return true;
}

void lvm_group_close(struct lvm_group *group)
{
    for (size_t i = 0; i < group->volume_count; i++)
        free(group->volumes[i].pieces.list);
    free(TAKE(group->volumes));
    group->volume_count = 0;
}
