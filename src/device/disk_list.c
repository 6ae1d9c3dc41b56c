#include "device/disk_list.h"

#include "base/sysfs.h"
#include "base/units.h"
#include "device/users.h"

#include <string.h>

enum {
    SERIAL_PAGE_HEAD_BYTES = 4 /* of SCSI's Unit Serial Number page */
};

/* NVMe, virtio and SCSI each have their own attribute. SATA drives appear as SCSI. */
static void read_serial(const char *directory, struct listed_disk *disk)
{
    char page[SERIAL_PAGE_HEAD_BYTES + sizeof disk->serial] = "";

    if (sysfs_text(directory, "device/serial", disk->serial, sizeof disk->serial) ||
        sysfs_text(directory, "serial", disk->serial, sizeof disk->serial))
        return;
    if (sysfs_bytes(directory, "device/vpd_pg80", page, sizeof page - 1) > SERIAL_PAGE_HEAD_BYTES) {
        const char *serial = page + SERIAL_PAGE_HEAD_BYTES;

        serial += strspn(serial, " ");
        text_copy_trimmed(disk->serial, sizeof disk->serial, serial, strlen(serial));
    }
}

/* sda, sdb, ..., sdaa; and loop2 before loop10. */
static int compare_nodes(const void *left, const void *right)
{
    const char *a = ((const struct listed_disk *)left)->node.s;
    const char *b = ((const struct listed_disk *)right)->node.s;
    const size_t letters_of_a = strcspn(a, "0123456789");
    const size_t letters_of_b = strcspn(b, "0123456789");
    const size_t family = strlen("/dev/sd");

    if (strncmp(a, b, family) == 0 && a[letters_of_a] == '\0' && b[letters_of_b] == '\0' &&
        strchr(a + family, '/') == NULL && letters_of_a != letters_of_b)
        return letters_of_a < letters_of_b ? -1 : 1;
    return strverscmp(a, b);
}

static bool add_disk(struct disk_list *list, const char *directory, struct error *error)
{
    const uint64_t size_bytes = sysfs_number(directory, "size") * SECTOR_BYTES;
    const dev_t number = sysfs_device(directory, "dev");

    if (size_bytes == 0 || number == 0 || sysfs_number(directory, "hidden") != 0)
        return true;

    struct listed_disk *disk = APPEND(list->disks, list->count, error);

    if (disk == NULL)
        return false;
    *disk = (struct listed_disk){.node = block_name(number), .number = number, .size_bytes = size_bytes};
    sysfs_text(directory, "device/model", disk->model, sizeof disk->model);
    read_serial(directory, disk);
    return true;
}

bool disk_list_read(struct disk_list *list, struct error *error)
{
    CLEANUP(globfree) glob_t directories = sysfs_glob("/sys/block", "*");

    if (directories.gl_pathc == 0 && access("/sys/block", R_OK) != 0)
        return fail(error, NSCLONE_FAILED, "cannot list the disks in /sys/block: %m; is sysfs mounted?");
    for (size_t i = 0; i < directories.gl_pathc; i++) {
        if (!add_disk(list, directories.gl_pathv[i], error))
            return false;
    }
    if (list->count > 0)
        qsort(list->disks, list->count, sizeof *list->disks, compare_nodes);
    return true;
}

static void add_use(struct text *uses, const char *use)
{
    static const char more[] = ", ...";
    const size_t length = strlen(uses->s);

    if (length >= strlen(more) && strcmp(uses->s + length - strlen(more), more) == 0)
        return;
    if (length + strlen(use) + 2 * sizeof more > sizeof uses->s)
        snprintf(uses->s + length, sizeof uses->s - length, "%s", more);
    else
        snprintf(uses->s + length, sizeof uses->s - length, "%s%s", length > 0 ? ", " : "", use);
}

static bool has_user(const struct users *users, dev_t device)
{
    for (size_t i = 0; i < users->count; i++) {
        if (users->list[i].device == device && users->list[i].kind != USER_UNEXAMINED)
            return true;
    }
    return false;
}

bool disk_list_uses(const struct listed_disk *disk, struct text *uses, struct error *error)
{
    const struct stat object = {.st_mode = S_IFBLK, .st_rdev = disk->number};
    CLEANUP(freep) struct users *users = users_find(&object, CLAIM_NOT_TESTED, error);

    *uses = (struct text){""};
    if (users == NULL)
        return false;
    for (const struct user *user = users->list; user < users->list + users->count; user++) {
        if (user->kind == USER_MOUNT)
            add_use(uses, user->mount.mount_point);
        else if (user->kind == USER_SWAP)
            add_use(uses, "swap");
        else if (user->kind == USER_LOST_MOUNT)
            add_use(uses, "a mount that cannot be seen from here");
    }
    for (const struct stack_entry *entry = users->stack.entries;
         entry < users->stack.entries + users->stack.count; entry++) {
        if (entry->relation == RELATION_ABOVE && !has_user(users, entry->device))
            add_use(uses, block_name(entry->device).s);
    }
    if (users->incomplete)
        add_use(uses, "more than can be listed");
    return true;
}
