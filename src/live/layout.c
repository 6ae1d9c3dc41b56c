#include "live/layout.h"

#include "base/sysfs.h"
#include "device/mapper.h"
#include "device/nodes.h"
#include "device/stack.h"

#include <inttypes.h>
#include <string.h>
#include <sys/sysmacros.h>

#define FNV_PRIME UINT64_C(0x100000001b3)

/* The indexes of words in device-mapper's answers. An offset follows the device of a linear range. */
enum {
    LINEAR_DEVICE = 0,
    CRYPT_DEVICE = 3,
    DELAY_WORDS_A_DEVICE = 3,
    STRIPED_COUNT = 0,
    STRIPED_FIRST_DEVICE = 2,
    THIN_POOL = 0,
    THIN_ID = 1,
    THIN_ORIGIN = 2,
    POOL_DATA_DEVICE = 1,
    POOL_STATUS_MODE = 4,
};

struct survey {
    const struct device *source;
    struct layout *layout;
    struct text *reason;
    size_t disk; /* that is being looked into */
};

static unsigned int kernel_number(dev_t device)
{
    return major(device) << WATCH_MINOR_BITS | minor(device);
}

dev_t layout_device(const struct layout *layout, size_t disk)
{
    const unsigned int number = layout->watched.disks[disk].number;

    return makedev(number >> WATCH_MINOR_BITS, number & ((1U << WATCH_MINOR_BITS) - 1));
}

bool layout_takes_requests(const struct layout *layout, size_t disk)
{
    const enum watch_disk_kind kind = layout->watched.disks[disk].kind;

    return kind == WATCH_PLAIN || kind == WATCH_NVME;
}

/* `predicate` says what is wrong with the disk that is being looked into. */
static bool refuse(const struct survey *survey, const char *predicate)
{
    if (survey->disk == 0)
        *survey->reason = text_printf("it %s", predicate);
    else
        *survey->reason = text_printf("it lies on %.200s, which %.200s",
                                      block_name(layout_device(survey->layout, survey->disk)).s, predicate);
    return false;
}

static uint64_t extend_checksum(uint64_t checksum, const void *data, size_t bytes)
{
    const uint8_t *octets = data;

    for (size_t i = 0; i < bytes; i++)
        checksum = (checksum ^ octets[i]) * FNV_PRIME;
    return checksum;
}

static void add_to_checksum(struct layout *layout, const void *data, size_t bytes)
{
    layout->checksum = extend_checksum(layout->checksum, data, bytes);
}

static void add_text_to_checksum(struct layout *layout, const char *text)
{
    add_to_checksum(layout, text, strlen(text) + 1);
}

/* `disk_count` if the layout lacks the device. */
static unsigned int find_disk(const struct watch_layout *watched, dev_t device)
{
    unsigned int index = 0;

    while (index < watched->disk_count && watched->disks[index].number != kernel_number(device))
        index++;
    return index;
}

/* `directory` is that of a whole disk. */
static bool add_disk(const struct survey *survey, const char *directory, unsigned int *index)
{
    struct watch_layout *watched = &survey->layout->watched;
    const dev_t device = sysfs_device(directory, "dev");

    *index = find_disk(watched, device);
    if (*index < watched->disk_count)
        return true;
    if (watched->disk_count == WATCH_DISKS_MAX)
        return refuse(survey, "is made of too many devices");

    struct watch_disk *disk = &watched->disks[watched->disk_count++];

    /* sysfs shows a slash in a disk's name as an exclamation mark. */
    snprintf(disk->name, sizeof disk->name, "%s", strrchr(directory, '/') + 1);
    for (char *at = strchr(disk->name, '!'); at != NULL; at = strchr(at, '!'))
        *at = '/';
    disk->number = kernel_number(device);
    return true;
}

/* `window` counts from the start of `device`, which may be a partition. */
static bool add_window(const struct survey *survey, dev_t device, struct watch_window window)
{
    struct watch_layout *watched = &survey->layout->watched;
    char directory[PATH_MAX];

    if (!sysfs_directory("block", device, directory))
        return refuse(survey, "lies on a device that is not in sysfs");
    if (sysfs_number(directory, "partition") != 0) {
        const uint64_t origin_bytes = sysfs_number(directory, "start") * SECTOR_BYTES;

        window.start += origin_bytes;
        window.end += origin_bytes;
        *strrchr(directory, '/') = '\0';
    }
    if (!add_disk(survey, directory, &window.disk))
        return false;
    if (watched->window_count == WATCH_WINDOWS_MAX)
        return refuse(survey, "is made of too many pieces");
    watched->windows[watched->window_count++] = window;
    return true;
}

static bool add_range(const struct survey *survey, dev_t device, uint64_t start, uint64_t bytes)
{
    return add_window(survey, device, (struct watch_window){.start = start, .end = start + bytes});
}

/* Device-mapper */

static dev_t device_in(const struct mapper_target *target, uint32_t word)
{
    return parse_device_number(mapper_skip_words(target->words, word));
}

static uint64_t number_in(const struct mapper_target *target, uint32_t word)
{
    return strtoull(mapper_skip_words(target->words, word), NULL, 10);
}

static bool add_linear_range(const struct survey *survey, const struct mapper_target *target, uint32_t word,
                             uint64_t bytes)
{
    return add_range(survey, device_in(target, word), number_in(target, word + 1) * SECTOR_BYTES, bytes);
}

static bool add_stripes(const struct survey *survey, const struct mapper_target *target)
{
    const uint64_t count = number_in(target, STRIPED_COUNT);

    for (uint32_t i = 0; i < count; i++) {
        if (!add_linear_range(survey, target, STRIPED_FIRST_DEVICE + 2 * i, target->bytes / count))
            return false;
    }
    return true;
}

/* Reads, writes and flushes may each have a device. */
static bool add_delayed_ranges(const struct survey *survey, const struct mapper_target *target)
{
    for (uint32_t word = 0; device_in(target, word) != 0; word += DELAY_WORDS_A_DEVICE) {
        if (!add_linear_range(survey, target, word, target->bytes))
            return false;
    }
    return true;
}

static struct layout_thin_volume thin_volume_of(const struct mapper_target *target)
{
    return (struct layout_thin_volume){device_in(target, THIN_POOL), number_in(target, THIN_ID)};
}

static bool add_thin_volume(const struct survey *survey, const struct mapper_target *target)
{
    struct layout *layout = survey->layout;
    const dev_t origin = device_in(target, THIN_ORIGIN);

    if (layout->thin_volume_count == COUNT_OF(layout->thin_volumes))
        return refuse(survey, "is made of too many devices");
    layout->thin_volumes[layout->thin_volume_count++] = thin_volume_of(target);
    if (origin != 0 && !add_range(survey, origin, 0, target->start_bytes + target->bytes))
        return false;
    return add_range(survey, device_in(target, THIN_POOL), 0, DISK_BYTES_MAX);
}

static bool add_thin_pool(const struct survey *survey, const struct mapper_target *target)
{
    struct mapper_answer status;

    if (survey->disk == 0)
        return refuse(survey, "is a thin pool");
    if (strstr(target->words, "skip_block_zeroing") != NULL)
        return refuse(survey, "does not zero new chunks, so that a write changes more than it covers");

    /* A pool that fails forgets its latest writes. */
    if (!mapper_ask(layout_device(survey->layout, survey->disk), MAPPER_STATUS, &status) ||
        strncmp(mapper_word(&status, POOL_STATUS_MODE), "rw ", 3) != 0)
        return refuse(survey, "is full, read-only or has failed");
    survey->layout->watched.disks[survey->disk].kind = WATCH_THIN_POOL;
    return add_range(survey, device_in(target, POOL_DATA_DEVICE), 0, target->bytes);
}

/* Other targets write to their devices without announcing it, so a write that bypasses them would not stand
 * out. Some also change their contents by themselves. */
static bool add_target(void *context, const struct mapper_target *target)
{
    const struct survey *survey = context;
    const char *type = target->type;

    add_to_checksum(survey->layout, &target->bytes, sizeof target->bytes);
    add_text_to_checksum(survey->layout, type);
    add_text_to_checksum(survey->layout, target->words);
    if (strcmp(type, "linear") == 0)
        return add_linear_range(survey, target, LINEAR_DEVICE, target->bytes);
    if (strcmp(type, "crypt") == 0)
        return add_linear_range(survey, target, CRYPT_DEVICE, target->bytes);
    if (strcmp(type, "striped") == 0)
        return add_stripes(survey, target);
    if (strcmp(type, "delay") == 0)
        return add_delayed_ranges(survey, target);
    if (strcmp(type, "thin") == 0)
        return add_thin_volume(survey, target);
    if (strcmp(type, "thin-pool") == 0)
        return add_thin_pool(survey, target);
    if (strcmp(type, "zero") == 0 || strcmp(type, "error") == 0)
        return true;
    return refuse(survey, text_printf("has a device-mapper target of type %s", type).s);
}

static bool look_into_mapped(struct survey *survey)
{
    /* This stands unless a target gives a reason of its own. */
    *survey->reason = (struct text){"device-mapper does not show its table; that needs root"};
    return mapper_visit_table(layout_device(survey->layout, survey->disk), add_target, survey);
}

/* md */

static bool is_one_of(const char *word, const char *const *list)
{
    while (*list != NULL && strcmp(word, *list) != 0)
        list++;
    return *list != NULL;
}

struct member {
    dev_t device; /* 0 if the slot is empty */
    uint64_t start_bytes;
    uint64_t bytes;
};

static struct member read_member(const char *array_directory, uint32_t slot)
{
    char directory[PATH_MAX + 32];

    snprintf(directory, sizeof directory, "%s/md/rd%u", array_directory, slot);
    return (struct member){sysfs_device(directory, "block/dev"),
                           sysfs_number(directory, "offset") * SECTOR_BYTES,
                           sysfs_number(directory, "size") * KIB};
}

static bool add_members(const struct survey *survey, const char *directory)
{
    const uint64_t count = sysfs_number(directory, "md/raid_disks");

    for (uint32_t slot = 0; slot < count; slot++) {
        const struct member member = read_member(directory, slot);

        if (member.device != 0 && !add_range(survey, member.device, member.start_bytes, member.bytes))
            return false;
    }
    return true;
}

/* Under Linux 6.1 a linear array passes its bios on, and never sees them complete. So the requests of its
 * members are followed instead. */
static bool place_linear_members(const struct survey *survey, const char *directory)
{
    const uint64_t count = sysfs_number(directory, "md/raid_disks");
    const uint64_t origin = survey->source->origin_bytes;
    uint64_t end = 0;

    survey->layout->follows_bios = false;
    for (uint32_t slot = 0; slot < count; slot++) {
        const struct member member = read_member(directory, slot);
        const uint64_t start = max_u64(end, origin);
        const struct watch_window window = {.start = member.start_bytes + start - end,
                                            .end = member.start_bytes + member.bytes,
                                            .source_start = start - origin,
                                            .is_placed = true};

        end += member.bytes;
        if (start < end && !add_window(survey, member.device, window))
            return false;
    }
    if (end != sysfs_number(directory, "size") * SECTOR_BYTES)
        return refuse(survey, "is a linear array whose members do not add up to its size");
    return true;
}

static bool look_into_array(const struct survey *survey, const char *directory)
{
    static const char *const levels[] = {"linear", "raid0", "raid1",  "raid4",
                                         "raid5",  "raid6", "raid10", NULL};
    static const char *const quiet_actions[] = {"", "idle", "frozen", "check", NULL};
    static const char *const geometry[] = {"size", "md/level", "md/layout", "md/chunk_size", "md/degraded"};
    char level[32];
    char text[64];

    sysfs_text(directory, "md/level", level, sizeof level);
    if (!is_one_of(level, levels))
        return refuse(survey, "is an md array of an unknown level");
    sysfs_text(directory, "md/sync_action", text, sizeof text);
    if (!is_one_of(text, quiet_actions))
        return refuse(survey, text_printf("is an md array with a %s in progress", text).s);
    if (sysfs_text(directory, "md/reshape_position", text, sizeof text) && strcmp(text, "none") != 0)
        return refuse(survey, "is an md array with a reshape in progress");

    /* Without statistics, Linux 6.1 treats a raid0 as it does a linear array. */
    if (survey->disk == 0 && strcmp(level, "raid0") == 0 && sysfs_number(directory, "queue/iostats") == 0)
        return refuse(survey, "is a raid0 whose queue/iostats is off");

    for (size_t i = 0; i < COUNT_OF(geometry); i++) {
        sysfs_text(directory, geometry[i], text, sizeof text);
        add_text_to_checksum(survey->layout, text);
    }
    if (survey->disk == 0 && strcmp(level, "linear") == 0)
        return place_linear_members(survey, directory);
    return add_members(survey, directory);
}

/* Any disk */

static bool look_into_bottom(const struct survey *survey, const char *directory)
{
    const struct device *source = survey->source;
    struct watch_disk *disk = &survey->layout->watched.disks[survey->disk];
    char zoned[32];

    if (sysfs_number(directory, "nsid") != 0) {
        /* The kernel may show another block size for a format that it cannot serve. */
        const uint64_t block_bytes =
            survey->disk == 0 ? source->block_bytes : sysfs_number(directory, "queue/logical_block_size");

        disk->kind = WATCH_NVME;
        disk->lba_shift = (unsigned int)__builtin_ctzll(max_u64(block_bytes, SECTOR_BYTES));
        disk->keeps_commands = namespace_is_on_pcie(directory);
    } else if (!sysfs_has(directory, "mq")) {
        return refuse(survey, "has a driver whose writes cannot be traced");
    }
    if (sysfs_text(directory, "queue/zoned", zoned, sizeof zoned) && strcmp(zoned, "none") != 0)
        return refuse(survey, "is zoned");
    disk->is_scsi = sysfs_has(directory, "device/scsi_disk");
    if (survey->disk != 0)
        return true;

    survey->layout->follows_bios = false;
    return add_window(survey, source->status.st_rdev,
                      (struct watch_window){.end = source->disk.size_bytes, .is_placed = true});
}

static bool look_into_disk(struct survey *survey)
{
    struct layout *layout = survey->layout;
    struct watch_disk *disk = &layout->watched.disks[survey->disk];
    char directory[PATH_MAX];

    if (!sysfs_directory("block", layout_device(layout, survey->disk), directory))
        return refuse(survey, "is not in sysfs");
    if (sysfs_has(directory, "dm"))
        disk->kind = WATCH_MAPPER;
    else if (sysfs_has(directory, "md"))
        disk->kind = WATCH_MD;
    else
        return look_into_bottom(survey, directory);

    if (!layout->follows_bios)
        return refuse(survey, "is a volume inside a linear array");
    if (disk->kind == WATCH_MAPPER)
        return look_into_mapped(survey);
    return look_into_array(survey, directory);
}

bool layout_find(const struct device *source, struct layout *layout, struct text *reason)
{
    struct survey survey = {source, layout, reason, 0};
    char directory[PATH_MAX];
    unsigned int first = 0;

    memset(layout, 0, sizeof *layout);
    layout->follows_bios = true;
    block_disk_directory(source, directory);
    if (!add_disk(&survey, directory, &first))
        return false;

    /* The list grows while it is walked. */
    for (; survey.disk < layout->watched.disk_count; survey.disk++) {
        if (!look_into_disk(&survey))
            return false;
    }
    add_to_checksum(layout, layout->watched.windows,
                    layout->watched.window_count * sizeof(struct watch_window));
    add_to_checksum(layout, layout->watched.disks, layout->watched.disk_count * sizeof(struct watch_disk));
    return true;
}

/* The kernel gives each disk a new diskseq when it appears, or gets another medium or file. */
uint64_t layout_attachment_checksum(const struct layout *layout, const struct device *source)
{
    static const char *const attributes[] = {"diskseq", "wwid", "loop/offset", "queue/logical_block_size"};
    const struct text place =
        text_printf("%" PRIu64 " %" PRIu64, (uint64_t)source->status.st_rdev, source->origin_bytes);
    uint64_t checksum = extend_checksum(0, place.s, strlen(place.s) + 1);

    for (size_t disk = 0; disk < layout->watched.disk_count; disk++) {
        char directory[PATH_MAX] = "";
        char text[256];

        sysfs_directory("block", layout_device(layout, disk), directory);
        for (size_t i = 0; i < COUNT_OF(attributes); i++) {
            sysfs_text(directory, attributes[i], text, sizeof text);
            checksum = extend_checksum(checksum, text, strlen(text) + 1);
        }
    }
    return checksum;
}

/* Thin pools */

struct pool_user {
    const struct layout *layout;
    bool is_only_thin;
    bool maps_our_volume;
};

static bool classify_target(void *context, const struct mapper_target *target)
{
    struct pool_user *user = context;

    if (strcmp(target->type, "thin") != 0) {
        user->is_only_thin = false;
        return true;
    }

    const struct layout_thin_volume theirs = thin_volume_of(target);

    for (size_t i = 0; i < user->layout->thin_volume_count; i++) {
        const struct layout_thin_volume *ours = &user->layout->thin_volumes[i];

        if (ours->pool == theirs.pool && ours->id == theirs.id)
            user->maps_our_volume = true;
    }
    return true;
}

/* A device that is left out here does no harm, but its writes count as bypassing the source. */
static bool add_neighbours(const struct layout *layout, const char *pool_directory,
                           struct watch_neighbours *neighbours, struct text *reason)
{
    CLEANUP(globfree) glob_t holders = sysfs_glob(pool_directory, "holders/*");

    for (size_t i = 0; i < holders.gl_pathc; i++) {
        const dev_t holder = sysfs_device(holders.gl_pathv[i], "dev");
        struct pool_user user = {.layout = layout, .is_only_thin = true};

        if (find_disk(&layout->watched, holder) < layout->watched.disk_count ||
            !mapper_visit_table(holder, classify_target, &user))
            continue;
        if (user.maps_our_volume) {
            *reason = text_printf("its blocks can be written through %.200s", block_name(holder).s);
            return false;
        }
        if (user.is_only_thin && neighbours->count < WATCH_NEIGHBOURS_MAX)
            neighbours->numbers[neighbours->count++] = kernel_number(holder);
    }
    return true;
}

bool layout_find_neighbours(const struct layout *layout, struct watch_neighbours *neighbours,
                            struct text *reason)
{
    char directory[PATH_MAX];

    memset(neighbours, 0, sizeof *neighbours);
    for (size_t i = 0; i < layout->watched.disk_count; i++) {
        if (layout->watched.disks[i].kind == WATCH_THIN_POOL &&
            sysfs_directory("block", layout_device(layout, i), directory) &&
            !add_neighbours(layout, directory, neighbours, reason))
            return false;
    }
    return true;
}
