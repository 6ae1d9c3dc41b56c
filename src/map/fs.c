#include "map/fs.h"

#include "device/changes.h"
#include "device/location.h"
#include "device/stack.h"
#include "map/fs/table.h"
#include "map/fs_layout.h"

#include <string.h>

/* A block device that is mounted, and lies on the source. */
struct mounted_node {
    dev_t node;
    struct location location;
    struct mount mount;
};

struct surveyor {
    struct task *task;
    const struct device *device;
    struct fs_survey *survey;
    bool is_estimate;
    struct error *error;

    struct fs_layout layout;
    struct mounted_node *mounted;
    size_t mounted_count;
    struct free_list free;
    bool has_volume_in_use; /* by a system that this kernel does not know of */
    bool has_volume_cut_short;
};

/* The places are mapped in this order, because each may be put in doubt by those before it. */
enum turn {
    TURN_SHOWING_USE,
    TURN_OTHER_FILE_SYSTEMS,
    TURN_FREE_EXTENTS,
    TURN_COUNT
};

static bool take_mount(void *context, const struct mount *mount)
{
    struct mount *found = context;

    *found = *mount;
    return true;
}

static bool find_mounted_nodes(struct surveyor *surveyor)
{
    const struct stat *source = &surveyor->device->status;
    struct stack stack;
    struct mounted_node found;

    stack_find(source, &stack);
    for (size_t i = 0; i < stack.count; i++) {
        found.node = stack.entries[i].device;
        if (!mounts_visit(found.node, take_mount, &found.mount) ||
            !location_find(found.node, source, &found.location))
            continue;

        struct mounted_node *added = APPEND(surveyor->mounted, surveyor->mounted_count, surveyor->error);

        if (added == NULL)
            return false;
        *added = found;
    }
    return true;
}

/* NULL unless a mounted node covers exactly this place. */
static const struct mounted_node *mounted_at(const struct surveyor *surveyor, const struct pieces *pieces)
{
    for (size_t i = 0; i < surveyor->mounted_count; i++) {
        const struct location *location = &surveyor->mounted[i].location;

        if (location->count == pieces->count &&
            memcmp(location->pieces, pieces->list, pieces->count * sizeof *pieces->list) == 0)
            return &surveyor->mounted[i];
    }
    return NULL;
}

static bool holds_hibernated_system(const struct fs_layout *layout)
{
    for (size_t i = 0; i < layout->count; i++) {
        if (strcmp(layout->places[i].region.type, "swsuspend") == 0)
            return true;
    }
    return false;
}

static bool map_file_system(const struct surveyor *surveyor, const struct fs_place *place,
                            struct fs_query *query)
{
    const char *type = place->region.type;
    const struct fs_kind *kind = fs_kind_find(type);
    const struct mounted_node *mounted = mounted_at(surveyor, &place->pieces);

    if (strcmp(type, "swsuspend") == 0)
        return doubt(query->error, "it holds a hibernated system");
    if (strcmp(type, "crypto_LUKS") == 0)
        return doubt(query->error, "it is encrypted");
    if (kind == NULL)
        return doubt(query->error, "nsclone does not know the free space of %s", type);
    if (mounted == NULL && holds_hibernated_system(&surveyor->layout))
        return doubt(query->error, "the system that is hibernated on this disk may be using it");
    if (mounted == NULL && !kind->shows_use && surveyor->has_volume_in_use)
        return doubt(query->error,
                     "a suspended system may be using it, since another volume was not unmounted");
    if (mounted != NULL) {
        query->mount = &mounted->mount;
        query->node = mounted->node;
    }
    return kind->map(query);
}

static bool map_free_extents(const struct surveyor *surveyor, struct fs_query *query)
{
    if (surveyor->has_volume_cut_short)
        return doubt(query->error, "its free extents may hold the end of a volume that was cut short");
    query->reason = "no logical volume has those extents";
    query->watched_bytes = 0; /* the layout watches the metadata */
    return query_add_free(query, (struct range){0, volume_size(query->volume)});
}

static bool watch_place(const struct surveyor *surveyor, const struct pieces *pieces, uint64_t watched_bytes)
{
    struct fs_watch *watch = &surveyor->survey->watch;

    fs_watch_begin_rule(watch);
    for (const struct range *piece = pieces->list; piece < pieces->list + pieces->count; piece++) {
        const uint64_t bytes = min_u64(watched_bytes, piece->end - piece->start);

        if (bytes > 0 &&
            !fs_watch_add_trigger(watch, (struct range){piece->start, piece->start + bytes}, surveyor->error))
            return false;
        if (!fs_watch_add_dependent(watch, *piece, surveyor->error))
            return false;
        watched_bytes -= bytes;
    }
    return true;
}

/* A place's ranges count only once all of it has proved sound. */
static bool map_place(struct surveyor *surveyor, struct fs_place *place)
{
    struct fs_region *region = &place->region;
    CLEANUP(volume_close)
    struct volume volume = {.task = surveyor->task,
                            .device = surveyor->device,
                            .pieces = place->pieces.list,
                            .piece_count = place->pieces.count};
    struct fs_query query = {
        .volume = &volume,
        .free = surveyor->is_estimate ? NULL : &surveyor->free,
        .error = surveyor->error,
        .reason = "it is clean",
        .watched_bytes = region->size_bytes,
    };

    free_list_begin(&surveyor->free, volume.pieces, volume.piece_count);
    region->skips = place->kind == PLACE_FREE ? map_free_extents(surveyor, &query)
                                              : map_file_system(surveyor, place, &query);
    region->reason = text_printf("%s", region->skips ? query.reason : surveyor->error->message);
    surveyor->has_volume_in_use |= query.seems_in_use && query.mount == NULL;
    surveyor->has_volume_cut_short |= query.exceeds_volume && region->volume[0] != '\0';
    if (!region->skips)
        return surveyor->error->cause == CAUSE_DOUBT;
    if (surveyor->is_estimate) {
        region->free_bytes = min_u64(query.estimated_bytes, region->size_bytes);
        return true;
    }
    if (!free_list_keep(&surveyor->free, &region->free_bytes, surveyor->error))
        return false;
    return query.watched_bytes == 0 || watch_place(surveyor, &place->pieces, query.watched_bytes);
}

static enum turn turn_of(const struct fs_place *place)
{
    const struct fs_kind *kind = fs_kind_find(place->region.type);

    if (place->kind == PLACE_FREE)
        return TURN_FREE_EXTENTS;
    return kind != NULL && kind->shows_use ? TURN_SHOWING_USE : TURN_OTHER_FILE_SYSTEMS;
}

static bool map_places(struct surveyor *surveyor)
{
    struct fs_survey *survey = surveyor->survey;
    const struct fs_layout *layout = &surveyor->layout;

    survey->regions = allocate(layout->count, sizeof *survey->regions, surveyor->error);
    if (survey->regions == NULL)
        return false;
    for (enum turn turn = 0; turn < TURN_COUNT; turn++) {
        for (struct fs_place *place = layout->places; place < layout->places + layout->count; place++) {
            if (place->kind != PLACE_COPIED && turn_of(place) == turn && !map_place(surveyor, place))
                return false;
        }
    }
    for (const struct fs_place *place = layout->places; place < layout->places + layout->count; place++) {
        survey->regions[survey->region_count++] = place->region;
        survey->free_bytes += place->region.free_bytes;
    }
    return free_list_sort(&surveyor->free, &survey->free, surveyor->error);
}

static void surveyor_free(struct surveyor *surveyor)
{
    fs_layout_close(&surveyor->layout);
    free_list_close(&surveyor->free);
    free(surveyor->mounted);
    free(surveyor);
}
DEFINE_CLEANUP(surveyor_free, struct surveyor)

struct fs_survey *fs_survey(struct task *task, const struct device *device, bool estimate,
                            struct error *error)
{
    CLEANUP(fs_survey_freep) struct fs_survey *survey = allocate(1, sizeof *survey, error);
    CLEANUP(surveyor_freep) struct surveyor *surveyor = allocate(1, sizeof *surveyor, error);

    if (survey == NULL || surveyor == NULL)
        return NULL;
    surveyor->task = task;
    surveyor->device = device;
    surveyor->survey = survey;
    surveyor->is_estimate = estimate;
    surveyor->error = error;
    surveyor->free.unit_bytes = max_u64(PAGE_BYTES, device->block_bytes);
    device_drop_cache(device);
    if (!fs_layout_find(&surveyor->layout, task, device, &survey->watch, error) ||
        !find_mounted_nodes(surveyor) || !map_places(surveyor))
        return NULL;
    return TAKE(survey);
}

void fs_survey_free(struct fs_survey *survey)
{
    if (survey == NULL)
        return;
    extent_list_close(&survey->free);
    fs_watch_close(&survey->watch);
    free(survey->regions);
    free(survey);
}
