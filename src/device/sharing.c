#include "device/sharing.h"

#include "base/bytes.h"
#include "base/sysfs.h"
#include "device/nodes.h"
#include "nvme/reservation.h"

#include <fnmatch.h>
#include <string.h>

/* Keeps the stamp of a reservation apart from the others. */
#define RESERVED (UINT64_C(1) << 63)

/* An attribute of each controller through which this host reaches the namespace. A namespace's directory lies
 * under its controller's, or with multipath beside links to them all. */
#define OF_CONTROLLERS(attribute) "../{.,nvme[0-9]*}/" attribute

static bool is_our_controller(const char *directory, uint16_t id)
{
    CLEANUP(globfree) glob_t entries = sysfs_glob(directory, OF_CONTROLLERS("cntlid"));

    for (size_t i = 0; i < entries.gl_pathc; i++) {
        *strrchr(entries.gl_pathv[i], '/') = '\0';
        if (sysfs_number(entries.gl_pathv[i], "cntlid") == id)
            return true;
    }
    return false;
}

static bool is_attached_only_to_our_controllers(const struct device *device, const char *directory)
{
    const struct identify_request request = {.page = IDENTIFY_ATTACHED_CONTROLLERS,
                                             .nsid = device->drive.nsid};
    uint8_t list[IDENTIFY_BYTES] __attribute__((aligned(IDENTIFY_BYTES)));

    if (!device->drive.shareable)
        return true;
    if (!device->drive.lists_controllers || identify(device->link, request, list) != 0)
        return false;

    const size_t count = min_u64(load_u16(list), IDENTIFY_BYTES / sizeof(uint16_t) - 1);

    for (size_t i = 1; i <= count; i++) {
        if (!is_our_controller(directory, load_u16(list + i * sizeof(uint16_t))))
            return false;
    }
    return count > 0;
}

/* Controllers on PCIe show no host ID. */
static bool is_our_reservation(const char *directory, const struct reservation *reservation)
{
    const uint8_t *id = reservation->host_id;
    const struct text uuid =
        text_printf("%.8s-%.4s-%.4s-%.4s-%.12s", text_hex(id, 4).s, text_hex(id + 4, 2).s,
                    text_hex(id + 6, 2).s, text_hex(id + 8, 2).s, text_hex(id + 10, 6).s);

    return reservation->has_one_writer && !is_zero(id, sizeof reservation->host_id) &&
           sysfs_count(directory, OF_CONTROLLERS("hostid"), uuid.s) > 0;
}

/* A fabrics target with dynamic controllers makes one for each host that connects, at any time. So what is
 * attached now says nothing about a moment later. Linux's target even reports a namespace as private, if it
 * passes through a drive that does. */
static bool has_fixed_controllers(const struct device *device)
{
    return !device->drive.has_many_controllers || device->drive.has_static_controllers;
}

bool device_excludes_other_hosts(const struct device *device, bool between_jobs, uint64_t *stamp)
{
    struct reservation reservation;
    char directory[PATH_MAX];

    *stamp = 0;
    if (device->link == NULL)
        return false;
    block_disk_directory(device, directory);
    /* Between jobs, a namespace may be attached to another port or function, and be detached again. */
    if (namespace_is_on_pcie(directory))
        return between_jobs ? !device->drive.shareable
                            : is_attached_only_to_our_controllers(device, directory);
    if (paths_are_recovering(device_paths(device)))
        return false;

    /* While this host is disconnected, another may use the same controller. */
    if (!between_jobs && has_fixed_controllers(device) &&
        is_attached_only_to_our_controllers(device, directory)) {
        *stamp = paths_count_changes(device_paths(device));
        return true;
    }

    /* Another host can take the reservation only by preempting or clearing it, which changes the generation.
     */
    if (!device->drive.has_reservations || !reservation_read(device->link, device->drive.nsid, &reservation))
        return false;
    *stamp = RESERVED | reservation.generation;
    return is_our_reservation(directory, &reservation);
}

bool block_is_networked(dev_t disk)
{
    /* iSCSI, Fibre Channel, and the drivers that have names of their own. */
    static const char *const patterns[] = {
        "*/session[0-9]*/target*", "*/rport-*",       "*/block/nbd*",  "*/block/rbd*",
        "*/block/rnbd*",           "*/block/etherd*", "*/block/ublkb*"};
    char directory[PATH_MAX];
    char driver[32];

    if (!sysfs_directory("block", disk, directory))
        return true;
    for (size_t i = 0; i < COUNT_OF(patterns); i++) {
        if (fnmatch(patterns[i], directory, 0) == 0)
            return true;
    }

    CLEANUP(globfree) glob_t hosts = sysfs_glob(directory, "device/../../scsi_host/host*");

    return hosts.gl_pathc > 0 && sysfs_text(hosts.gl_pathv[0], "proc_name", driver, sizeof driver) &&
           strcmp(driver, "ib_srp") == 0;
}
