#include "source/source_map.h"

#include "device/signature.h"

enum {
    SAVING_DIVISOR = 8 /* a saving is mentioned if it is more than one part in so many */
};

static void announce(struct task *task, const struct device *device, const struct fs_region *region)
{
    char place[sizeof region->volume + 16] = "";
    char type[sizeof region->type + 3] = "";

    if (region->volume[0] != '\0')
        snprintf(place, sizeof place, " volume %s", region->volume);
    else if (region->number != 0)
        snprintf(place, sizeof place, " partition %u", region->number);
    if (region->type[0] != '\0')
        snprintf(type, sizeof type, " (%s)", region->type);
    task_note(task, NSCLONE_NOTE_INFO, "%s%s%s: %s%s: %s", device->name, place, type,
              region->skips ? "skipping the free " : "copying all of it",
              region->skips ? text_size(region->free_bytes).s : "", region->reason.s);
}

static bool keep_partitions(struct task *task, const struct device *device, const struct fs_survey *survey,
                            struct partition_result *partitions, struct error *error)
{
    if (partitions == NULL || partitions->count > 0 || survey->region_count == 0)
        return true;
    partitions->regions = allocate(survey->region_count, sizeof *partitions->regions, error);
    if (partitions->regions == NULL)
        return false;
    for (size_t i = 0; i < survey->region_count; i++) {
        announce(task, device, &survey->regions[i]);
        partitions->regions[partitions->count++] = survey->regions[i];
    }
    return true;
}

static bool subtract_free_space(struct source_map *map, struct task *task, struct device *device,
                                struct map_choice choice, struct error *error)
{
    signature_adopt_sector_size(device);
    map->survey = fs_survey(task, device, false, error);
    if (map->survey == NULL || !keep_partitions(task, device, map->survey, choice.partitions, error))
        return false;

    struct map *skipped = map_from_list(&map->survey->free, error);

    if (choice.kept != NULL)
        skipped = map_subtract(skipped, map_from_list(choice.kept, error), error);
    map->map = map_subtract(map->map, skipped, error);
    if (map->map == NULL)
        return false;
    map->map->kind = NSCLONE_MAP_FS;
    return true;
}

bool source_map_open(struct source_map *map, struct task *task, struct device *device,
                     struct map_choice choice, uint64_t size_bytes, struct error *error)
{
    const bool by_file_systems = choice.wanted == NSCLONE_MAP_FS && device->disk.zone_bytes == 0;
    const enum nsclone_map of_device = by_file_systems ? NSCLONE_MAP_AUTO : choice.wanted;
    const struct range whole = {0, size_bytes};
    const char *reason = NULL;

    if (choice.is_for_changes)
        map->map = map_open_sparingly(task, device, of_device, whole, error);
    else
        map->map = map_open(task, device, of_device, whole, error);
    if (map->map == NULL)
        return false;
    if (by_file_systems && !subtract_free_space(map, task, device, choice, error))
        return false;
    map->expected_bytes = device->disk.size_bytes - (by_file_systems ? map->survey->free_bytes : 0);
    if (map->map->kind != NSCLONE_MAP_FULL && map_best(device, &reason) != NSCLONE_MAP_FULL)
        map->expected_bytes = min_u64(map->expected_bytes, device->disk.allocated_bytes);
    return true;
}

void source_map_close(struct source_map *map)
{
    map_close(TAKE(map->map));
    fs_survey_free(TAKE(map->survey));
}

bool revoke_skipping(struct task *task, const struct device *device, struct partition_result *partitions,
                     struct extent_list *voided, struct error *error)
{
    struct listed_extent extent;

    do {
        if (!extent_list_next(voided, &extent, error))
            return false;
        for (size_t i = 0; partitions != NULL && i < partitions->count; i++) {
            struct fs_region *region = &partitions->regions[i];

            if (!region->skips || region->start_bytes < extent.start || region->start_bytes >= extent.end)
                continue;
            region->skips = false;
            region->free_bytes = 0;
            region->reason = (struct text){"its metadata may have changed during the copy"};
            announce(task, device, region);
        }
    } while (extent.start < extent.end);
    extent_list_rewind(voided);
    return true;
}

const char *source_map_reason(const struct device *device, enum nsclone_map kind)
{
    const char *reason = NULL;

    if (map_best(device, &reason) != kind)
        return "asked for with --map";
    return reason;
}

uint64_t estimate_fs_saving(struct task *task, struct device *device, uint64_t read_bytes)
{
    struct error ignored;
    CLEANUP(fs_survey_freep) struct fs_survey *survey = fs_survey(task, device, true, &ignored);

    if (survey == NULL)
        return 0;

    const uint64_t needed = device->disk.size_bytes - min_u64(survey->free_bytes, device->disk.size_bytes);

    return needed < read_bytes - read_bytes / SAVING_DIVISOR ? read_bytes - needed : 0;
}
