#include "device/members.h"

#include "base/sysfs.h"
#include "base/units.h"
#include "device/btrfs.h"
#include "device/mapper.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

enum {
    DEPTH_MAX = 16
};

/* The devices that a sysfs directory links to, divided by whether they are in the stack. */
struct member_count {
    uint32_t outside;
    dev_t one_outside;
    dev_t one_inside;
};

static struct member_count count_members(const struct stack *stack, const char *directory, const char *list)
{
    struct member_count count = {0};
    char pattern[PATH_MAX + 16];
    CLEANUP(globfree) glob_t members = {0};

    snprintf(pattern, sizeof pattern, "%s/%s/*", directory, list);
    if (glob(pattern, 0, NULL, &members) != 0)
        return count;
    for (size_t i = 0; i < members.gl_pathc; i++) {
        const dev_t member = sysfs_device(members.gl_pathv[i], "dev");

        if (stack_has(stack, member)) {
            count.one_inside = member;
        } else {
            count.one_outside = member;
            count.outside++;
        }
    }
    return count;
}

static bool has_text(const char *directory, const char *attribute, const char *wanted)
{
    char text[64];

    return sysfs_text(directory, attribute, text, sizeof text) && strcmp(text, wanted) == 0;
}

/* Whether this member has a full copy of an md array. A spare, a failed member and a member that is being
 * rebuilt have none. */
static bool is_whole_on_md_member(const char *directory, dev_t member)
{
    const uint64_t layout = sysfs_number(directory, "md/layout");
    const uint64_t raid10_copies = (layout & 0xff) * (layout >> 8 & 0xff); /* near copies times far copies */
    char member_directory[PATH_MAX];
    char state[128];

    if (!has_text(directory, "md/level", "raid1") &&
        !(has_text(directory, "md/level", "raid10") &&
          raid10_copies == sysfs_number(directory, "md/raid_disks")))
        return false;
    if (!sysfs_directory("block", member, member_directory))
        return false;

    const struct text name = text_printf("md/dev-%.200s/state", strrchr(member_directory, '/') + 1);

    return sysfs_text(directory, name.s, state, sizeof state) && strstr(state, "in_sync") != NULL &&
           strstr(state, "faulty") == NULL;
}

/* The status is "raid1 COUNT HEALTH ...", with an A for each leg that is in sync. The table is
 * "raid1 N PARAMETER... COUNT METADATA-DEVICE DATA-DEVICE ...". */
static bool has_whole_raid_leg(const struct stack *stack, dev_t device, const struct mapper_answer *status)
{
    const char *health = mapper_word(status, 2);
    struct mapper_answer table;

    if (strncmp(status->words, "raid1 ", 6) != 0 || !mapper_ask(device, MAPPER_TABLE, &table))
        return false;

    const uint32_t first_data_device = (uint32_t)mapper_number(&table, 1) + 4;

    for (uint32_t leg = 0; leg < strcspn(health, " "); leg++) {
        if (health[leg] == 'A' &&
            stack_has(stack, parse_device_number(mapper_word(&table, first_data_device + 2 * leg))))
            return true;
    }
    return false;
}

/* The status is "COUNT DEVICE... SYNCED/REGIONS 1 HEALTH ...". Until all regions are in sync, only the first
 * leg is whole. */
static bool has_whole_mirror_leg(const struct stack *stack, const struct mapper_answer *status)
{
    const uint32_t count = (uint32_t)mapper_number(status, 0);
    const char *regions = strchr(mapper_word(status, count + 1), '/');
    const bool is_synced =
        regions != NULL && mapper_number(status, count + 1) == strtoull(regions + 1, NULL, 10);
    const char *health = mapper_word(status, count + 3);

    for (uint32_t leg = 0; leg < strcspn(health, " "); leg++) {
        if (health[leg] == 'A' && (is_synced || leg == 0) &&
            stack_has(stack, parse_device_number(mapper_word(status, leg + 1))))
            return true;
    }
    return false;
}

static bool is_whole_on_mapped_member(const struct stack *stack, dev_t device, const char *directory)
{
    struct mapper_answer status;

    if (sysfs_count(directory, "dm/uuid", "mpath-") > 0)
        return true;
    if (!mapper_ask(device, MAPPER_STATUS, &status))
        return false;
    if (strcmp(status.type, "multipath") == 0)
        return true;

    /* The answer describes only the first target. */
    if (status.target_count != 1)
        return false;
    if (strcmp(status.type, "raid") == 0)
        return has_whole_raid_leg(stack, device, &status);
    return strcmp(status.type, "mirror") == 0 && has_whole_mirror_leg(stack, &status);
}

/* The device that people know by name, where a volume is built of several stacked devices. */
static dev_t top_of(dev_t device)
{
    const struct stack empty = {0};
    char directory[PATH_MAX];

    for (int depth = 0; depth < DEPTH_MAX && sysfs_directory("block", device, directory); depth++) {
        const struct member_count holders = count_members(&empty, directory, "holders");

        if (holders.outside != 1)
            break;
        device = holders.one_outside;
    }
    return device;
}

static bool volume_reaches_outside(const struct stack *stack, dev_t device, struct text *what)
{
    char directory[PATH_MAX];

    if (!sysfs_directory("block", device, directory) || sysfs_number(directory, "ro") != 0 ||
        has_text(directory, "md/array_state", "inactive"))
        return false;

    const struct member_count members = count_members(stack, directory, "slaves");

    if (members.outside == 0 || is_whole_on_md_member(directory, members.one_inside) ||
        (sysfs_has(directory, "dm") && is_whole_on_mapped_member(stack, device, directory)))
        return false;

    const struct text top = block_name(top_of(device));

    *what = text_printf("%.140s, which also lies on %.140s; copy %.140s instead", top.s,
                        block_name(members.one_outside).s, top.s);
    return true;
}

/* A device outside the stack that the mounted file system cannot do without, or 0. */
static dev_t needed_outside(const struct stack *stack, const struct user *user)
{
    const struct mount *mount = &user->mount;
    char directory[PATH_MAX];

    if (btrfs_directory_of(user->device, directory)) {
        const struct member_count members = count_members(stack, directory, "devices");
        const size_t missing = sysfs_count(directory, "devinfo/*/missing", "1");

        return members.outside + missing >= btrfs_min_copies(directory) ? members.one_outside : 0;
    }

    const dev_t devices[] = {major(mount->file_system) != 0 ? mount->file_system : 0, mount->side_devices[0],
                             mount->side_devices[1]};

    for (size_t i = 0; i < COUNT_OF(devices); i++) {
        if (devices[i] != 0 && !stack_has(stack, devices[i]))
            return devices[i];
    }
    return 0;
}

bool find_outside_members(const struct users *users, struct text *what)
{
    const struct stack *stack = &users->stack;

    for (size_t i = 0; i < stack->count; i++) {
        if (stack->entries[i].relation != RELATION_SELF &&
            volume_reaches_outside(stack, stack->entries[i].device, what))
            return true;
    }
    for (size_t i = 0; i < users->count; i++) {
        const struct user *user = &users->list[i];
        const dev_t outside =
            user->kind == USER_MOUNT && !user->mount.read_only ? needed_outside(stack, user) : 0;

        if (outside != 0) {
            *what = text_printf(
                "the %s on %.200s, which also lies on %.140s; unmount it and copy each of its devices",
                user->mount.type, user->mount.mount_point, block_name(outside).s);
            return true;
        }
    }
    return false;
}

bool has_array_above(const struct users *users)
{
    char directory[PATH_MAX];

    for (size_t i = 0; i < users->stack.count; i++) {
        const struct stack_entry *entry = &users->stack.entries[i];

        if (entry->relation == RELATION_ABOVE && sysfs_directory("block", entry->device, directory) &&
            sysfs_has(directory, "md"))
            return true;
    }
    return false;
}
