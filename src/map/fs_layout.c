#include "map/fs_layout.h"

#include "device/location.h"
#include "device/signature.h"
#include "device/stack.h"

#include <string.h>

enum {
    PARTITIONS_MAX = 256
};

struct search {
    struct fs_layout *layout;
    struct task *task;
    const struct device *device;
    struct fs_watch *watch;
    struct error *error;

    /* The physical volumes whose labels are sound, and the index of each one's place. */
    struct lvm_member members[PARTITIONS_MAX];
    size_t member_places[PARTITIONS_MAX];
    size_t member_count;
};

static void copy_whole(struct fs_place *place, const char *reason)
{
    place->kind = PLACE_COPIED;
    place->region.reason = text_printf("%s", reason);
}

static bool add_range(struct search *search, uint32_t number, struct range range)
{
    struct fs_place *place = APPEND(search->layout->places, search->layout->count, search->error);

    if (place == NULL)
        return false;
    place->region = (struct fs_region){
        .number = number, .start_bytes = range.start, .size_bytes = range.end - range.start};
    return pieces_add(&place->pieces, range, search->error);
}

static int compare_partitions(const void *left, const void *right)
{
    return compare_range_starts(&((const struct partition *)left)->range,
                                &((const struct partition *)right)->range);
}

/* Returns NULL, or why nothing can be skipped. */
static const char *list_partitions(const struct device *device, struct partition *partitions, size_t *count)
{
    const struct range whole = {0, device->disk.size_bytes};
    char type[32];

    if (device->needs_nvme_commands)
        return "its block node cannot be searched for file systems";
    if (!signature_partitions(device, partitions, PARTITIONS_MAX, count))
        return "its partition table is of an unknown kind, or too long";
    if (*count == 0)
        return NULL;
    if (signature_count(device->fd, device->disk.block_size, whole, type, sizeof type) != 1)
        return "it has another signature beside its partition table";

    qsort(partitions, *count, sizeof *partitions, compare_partitions);
    for (size_t i = 0; i < *count; i++) {
        if (partitions[i].range.end > whole.end || partitions[i].range.start == 0 ||
            (i > 0 && partitions[i].range.start < partitions[i - 1].range.end))
            return "its partitions overlap, or pass its end";
    }
    return NULL;
}

static bool add_partitions(struct search *search)
{
    struct partition partitions[PARTITIONS_MAX];
    size_t count = 0;
    const char *obstacle = list_partitions(search->device, partitions, &count);

    if (obstacle != NULL || count == 0) {
        if (!add_range(search, 0, (struct range){0, search->device->disk.size_bytes}))
            return false;
        if (obstacle != NULL)
            copy_whole(search->layout->places, obstacle);
        return true;
    }
    for (size_t i = 0; i < count; i++) {
        if (!add_range(search, partitions[i].number, partitions[i].range))
            return false;
    }
    return true;
}

static struct volume volume_of(const struct search *search, const struct fs_place *place)
{
    return (struct volume){.task = search->task,
                           .device = search->device,
                           .pieces = place->pieces.list,
                           .piece_count = place->pieces.count};
}

static bool copy_to_sample(struct volume *volume, struct range range, int sample)
{
    uint8_t data[LEAF_BYTES];
    struct error ignored;

    for (uint64_t at = range.start; at < range.end; at += sizeof data) {
        const size_t bytes = min_u64(sizeof data, range.end - at);

        if (!volume_read(volume, at, data, bytes, &ignored) || !sample_write(sample, at, data, bytes))
            return false;
    }
    return true;
}

/* As signature_count. libblkid needs a volume in one piece, so it gets a sample of one that has several. */
static int count_signatures(const struct search *search, struct fs_place *place)
{
    const uint32_t sector_size = search->device->disk.block_size;
    const uint64_t size = place->region.size_bytes;
    char *type = place->region.type;

    if (place->pieces.count == 1)
        return signature_count(search->device->fd, sector_size, place->pieces.list[0], type,
                               sizeof place->region.type);

    CLEANUP(volume_close) struct volume volume = volume_of(search, place);
    CLEANUP(closep) const int sample = sample_new(size);

    if (sample < 0 || !copy_to_sample(&volume, (struct range){0, min_u64(size, SAMPLE_HEAD_BYTES)}, sample) ||
        !copy_to_sample(&volume, (struct range){size - min_u64(size, SAMPLE_TAIL_BYTES), size}, sample))
        return -1;
    return signature_count(sample, sector_size, (struct range){0, size}, type, sizeof place->region.type);
}

static bool identify_from(const struct search *search, size_t first)
{
    for (struct fs_place *place = search->layout->places + first;
         place < search->layout->places + search->layout->count; place++) {
        if (place->kind != PLACE_FILE_SYSTEM)
            continue;

        const int signatures = count_signatures(search, place);

        if (signatures < 0)
            copy_whole(place, "it cannot be searched for a file system");
        else if (signatures == 0)
            copy_whole(place, "it holds no known file system");
        else if (signatures > 1)
            copy_whole(place, "it has more than one signature");
        if (!task_tick(search->task, search->error))
            return false;
    }
    return true;
}

static bool read_label(struct search *search, size_t index)
{
    struct fs_place *place = &search->layout->places[index];
    struct lvm_member *member = &search->members[search->member_count];
    CLEANUP(volume_close) struct volume volume = volume_of(search, place);

    *member = (struct lvm_member){.range = place->pieces.list[0]};
    if (lvm_label_read(&volume, &member->label, search->error)) {
        search->member_places[search->member_count++] = index;
        copy_whole(place, "it is in no volume group, or keeps no metadata");
        return true;
    }
    lvm_label_close(&member->label);
    copy_whole(place, search->error->message);
    return search->error->cause == CAUSE_DOUBT;
}

/* A device that starts before the first extent is the physical volume itself, or the disk around it. */
static bool uses_free_extents(const struct location *location, const struct lvm_member *member)
{
    for (size_t i = 0; i < location->count; i++) {
        for (size_t j = 0; j < member->free.count; j++) {
            if (ranges_overlap(location->pieces[i], member->free.list[j]) &&
                location->pieces[i].start > member->range.start)
                return true;
        }
    }
    return false;
}

/* The kernel keeps a volume active after vgcfgrestore has dropped it from the metadata. */
static bool check_against_kernel(const struct search *search, const struct lvm_member *member)
{
    struct stack stack;
    struct location location;

    stack_find(&search->device->status, &stack);
    for (size_t i = 0; i < stack.count; i++) {
        if (location_find(stack.entries[i].device, &search->device->status, &location) &&
            uses_free_extents(&location, member))
            return doubt(search->error, "%s uses extents that its metadata has as free",
                         block_name(stack.entries[i].device).s);
    }
    return true;
}

/* `text` is the metadata that the keeper holds. */
static bool check_group(const struct search *search, const struct lvm_member *keeper, const char *text)
{
    if (!keeper->is_in_group)
        return doubt(search->error, "its metadata does not list it; run vgck");
    for (size_t i = 0; i < search->member_count; i++) {
        const struct lvm_member *member = &search->members[i];

        if (!member->is_in_group)
            continue;
        if (search->layout->places[search->member_places[i]].kind == PLACE_FREE ||
            (member->label.text != NULL && strcmp(member->label.text, text) != 0))
            return doubt(search->error, "the copies of its metadata differ; run vgck");
        if (!check_against_kernel(search, member))
            return false;
    }
    return true;
}

static uint32_t partition_at(const struct search *search, uint64_t offset)
{
    size_t i = 0;

    while (!ranges_overlap(search->members[i].range, (struct range){offset, offset + 1}))
        i++;
    return search->layout->places[search->member_places[i]].region.number;
}

static bool add_logical_volume(struct search *search, struct lvm_volume *logical)
{
    struct fs_place *place = APPEND(search->layout->places, search->layout->count, search->error);

    if (place == NULL)
        return false;
    place->pieces = (struct pieces){TAKE(logical->pieces.list), logical->pieces.count};
    place->region.start_bytes = place->pieces.list[0].start;
    place->region.number = partition_at(search, place->region.start_bytes);
    for (size_t i = 0; i < place->pieces.count; i++)
        place->region.size_bytes += place->pieces.list[i].end - place->pieces.list[i].start;
    snprintf(place->region.volume, sizeof place->region.volume, "%s", logical->name);
    if (logical->obstacle != NULL)
        copy_whole(place, logical->obstacle);
    return true;
}

/* A change of the metadata can give a volume a snapshot, or bring back a volume that was removed. */
static bool take_member(struct search *search, struct lvm_member *member, struct fs_place *place)
{
    const uint64_t start = member->range.start;

    free(place->pieces.list);
    place->pieces = (struct pieces){TAKE(member->free.list), member->free.count};
    place->kind = PLACE_FREE;
    for (size_t i = 0; i < member->label.area_count; i++) {
        const struct range area = member->label.areas[i];

        if (!fs_watch_add_trigger(search->watch, (struct range){start + area.start, start + area.end},
                                  search->error))
            return false;
    }
    return fs_watch_add_dependent(search->watch, member->range, search->error);
}

static bool take_group(struct search *search, struct lvm_group *group)
{
    fs_watch_begin_rule(search->watch);
    for (size_t i = 0; i < search->member_count; i++) {
        struct fs_place *place = &search->layout->places[search->member_places[i]];

        if (search->members[i].is_in_group && !take_member(search, &search->members[i], place))
            return false;
    }
    for (size_t i = 0; i < group->volume_count; i++) {
        if (!add_logical_volume(search, &group->volumes[i]))
            return false;
    }
    return true;
}

/* Reads the group that the member's text describes, unless that has been done. */
static bool add_group(struct search *search, size_t index)
{
    const struct lvm_member *keeper = &search->members[index];
    const char *text = keeper->label.text;
    struct fs_place *place = &search->layout->places[search->member_places[index]];
    CLEANUP(lvm_group_close) struct lvm_group group = {0};

    if (text == NULL || place->kind == PLACE_FREE)
        return true;
    for (size_t i = 0; i < search->member_count; i++) {
        free(search->members[i].free.list);
        search->members[i].free = (struct pieces){0};
        search->members[i].is_in_group = false;
    }
    if (lvm_group_read(&group, text, search->members, search->member_count, search->task, search->error) &&
        check_group(search, keeper, text))
        return take_group(search, &group);
    copy_whole(place, search->error->message);
    return search->error->cause == CAUSE_DOUBT;
}

static bool add_logical_volumes(struct search *search)
{
    const size_t partition_count = search->layout->count;

    for (size_t i = 0; i < partition_count; i++) {
        const struct fs_place *place = &search->layout->places[i];

        if (place->kind == PLACE_FILE_SYSTEM && strcmp(place->region.type, "LVM2_member") == 0 &&
            !read_label(search, i))
            return false;
    }
    for (size_t i = 0; i < search->member_count; i++) {
        if (!add_group(search, i))
            return false;
    }
    return identify_from(search, partition_count);
}

static void search_close(struct search *search)
{
    for (size_t i = 0; i < search->member_count; i++) {
        lvm_label_close(&search->members[i].label);
        free(search->members[i].free.list);
    }
}

bool fs_layout_find(struct fs_layout *layout, struct task *task, const struct device *device,
                    struct fs_watch *watch, struct error *error)
{
    CLEANUP(search_close)
    struct search search = {.layout = layout, .task = task, .device = device, .watch = watch, .error = error};

    return add_partitions(&search) && identify_from(&search, 0) && add_logical_volumes(&search);
}

void fs_layout_close(struct fs_layout *layout)
{
    for (size_t i = 0; i < layout->count; i++)
        free(layout->places[i].pieces.list);
    free(TAKE(layout->places));
    layout->count = 0;
}
