#include "device/location.h"

#include "base/sysfs.h"
#include "device/mapper.h"
#include "device/stack.h"

#include <stdlib.h>
#include <string.h>

enum {
    DEPTH_MAX = 16
};

static bool is_mapper_device(dev_t node)
{
    char directory[PATH_MAX];

    return sysfs_directory("block", node, directory) && sysfs_has(directory, "dm");
}

/* The words of a linear target are "MAJOR:MINOR SECTOR". */
static uint64_t linear_start_bytes(const char *words)
{
    return strtoull(mapper_skip_words(words, 1), NULL, 10) * SECTOR_BYTES;
}

bool location_below_linear(dev_t node, dev_t *below, uint64_t *start_bytes)
{
    struct mapper_answer answer;

    /* The status comes first, because another type's table may hold a key. */
    if (!is_mapper_device(node) || !mapper_ask(node, MAPPER_STATUS, &answer) || answer.target_count != 1 ||
        strcmp(answer.type, "linear") != 0 || !mapper_ask(node, MAPPER_TABLE, &answer))
        return false;
    *below = parse_device_number(answer.words);
    *start_bytes = linear_start_bytes(answer.words);
    return true;
}

/* False unless the node lies on the object in one piece. */
static bool find_start(dev_t node, const struct stat *object, uint64_t *start_bytes)
{
    struct stat level = {.st_mode = S_IFBLK, .st_rdev = node};

    *start_bytes = 0;
    for (int depth = 0; depth < DEPTH_MAX; depth++) {
        uint64_t step_bytes = 0;

        if (same_object(&level, object))
            return true;
        if (!S_ISBLK(level.st_mode))
            return false;
        if (!stack_start_below(level.st_rdev, &level, &step_bytes) &&
            !location_below_linear(level.st_rdev, &level.st_rdev, &step_bytes))
            return false;
        *start_bytes += step_bytes;
    }
    return false;
}

struct table_search {
    const struct stat *object;
    struct location *location;
};

static bool add_target(void *context, const struct mapper_target *target)
{
    const struct table_search *search = context;
    struct location *location = search->location;
    uint64_t start = 0;

    if (strcmp(target->type, "linear") != 0 ||
        !find_start(parse_device_number(target->words), search->object, &start))
        return false;
    start += linear_start_bytes(target->words);
    if (location->count > 0 && location->pieces[location->count - 1].end == start)
        location->pieces[location->count - 1].end += target->bytes;
    else if (location->count < LOCATION_PIECES_MAX)
        location->pieces[location->count++] = (struct range){start, start + target->bytes};
    else
        return false;
    return true;
}

bool location_find(dev_t node, const struct stat *object, struct location *location)
{
    char directory[PATH_MAX];
    uint64_t start = 0;

    location->count = 0;
    if (!find_start(node, object, &start))
        return is_mapper_device(node) &&
               mapper_visit_table(node, add_target, &(struct table_search){object, location});
    if (!sysfs_directory("block", node, directory))
        return false;
    location->pieces[location->count++] =
        (struct range){start, start + sysfs_number(directory, "size") * SECTOR_BYTES};
    return true;
}
