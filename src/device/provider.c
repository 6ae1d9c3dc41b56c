#include "device/provider.h"

#include "base/sysfs.h"
#include "device/location.h"
#include "device/mapper.h"
#include "device/scsi.h"
#include "device/stack.h"

#include <fcntl.h>
#include <string.h>

enum {
    DEPTH_MAX = 16,
    TRIAL_REPLY_BYTES = 24, /* one descriptor */
};

/* Goes down through partitions and linear targets. A loop device has a cache under it, and ends the way. */
static void descend(struct provider *provider, char *directory)
{
    for (int depth = 0; depth < DEPTH_MAX && sysfs_directory("block", provider->node, directory); depth++) {
        uint64_t step_bytes = 0;
        struct stat disk;

        if (sysfs_number(directory, "partition") != 0 &&
            stack_start_below(provider->node, &disk, &step_bytes))
            provider->node = disk.st_rdev;
        else if (!location_below_linear(provider->node, &provider->node, &step_bytes))
            return;
        provider->start_bytes += step_bytes;
    }
    directory[0] = '\0';
}

static void describe_thin_volume(struct device *device)
{
    struct provider *provider = &device->provider;
    const struct thin_volume *thin = &device->thin_volume;

    if (thin->pool == 0 || thin->volume != provider->node) {
        provider->why_none = "its thin pool cannot be asked";
    } else if (thin->has_external_origin) {
        provider->why_none = "it is a thin volume whose unmapped chunks show an external origin";
    } else {
        provider->kind = PROVIDER_THIN_POOL;
        if (provider->node == device->status.st_rdev)
            device->disk.allocated_bytes = min_u64(thin_volume_mapped_bytes(thin), device->disk.size_bytes);
    }
}

/* Many disks are thin and lack the command, as QEMU's and those of Linux's own target do. So it is tried
 * here, where a refusal is no cause for a warning. */
static const char *try_scsi_commands(const struct device *device)
{
    CLEANUP(closep) const int fd = open_block_node(device->provider.node, O_RDONLY);
    struct scsi_capacity capacity;
    uint8_t reply[TRIAL_REPLY_BYTES];
    uint32_t received = 0;
    struct error ignored;

    if (fd < 0 || !scsi_read_capacity(fd, &capacity, &ignored))
        return "its SCSI disk is thin, but takes no commands from here";
    if (!capacity.has_holes_of_zeros)
        return "its SCSI disk is thin, but does not promise zeros for unmapped blocks (LBPRZ)";
    if (!scsi_get_lba_status(fd, 0, reply, sizeof reply, &received, &ignored))
        return "its SCSI disk is thin, but lacks GET LBA STATUS";
    return NULL;
}

/* `paths` are the sysfs directories of the disk, by each way to it. */
static void describe_scsi_disk(struct device *device, char *const *paths, size_t count)
{
    struct provider *provider = &device->provider;

    for (size_t i = 0; i < count; i++) {
        if (!scsi_says_it_is_thin(paths[i]))
            return;
        if (!scsi_provisioning_of(paths[i]).promises_zeros) {
            provider->why_none =
                "its SCSI disk is thin, but does not promise zeros for unmapped blocks (LBPRZ)";
            return;
        }
    }
    if (count > 0)
        provider->why_none = try_scsi_commands(device);
    if (count > 0 && provider->why_none == NULL)
        provider->kind = PROVIDER_SCSI;
}

static void describe_mapper_device(struct device *device, const char *directory)
{
    CLEANUP(globfree) glob_t paths = sysfs_glob(directory, "slaves/*");
    struct mapper_answer status;

    if (!mapper_ask(device->provider.node, MAPPER_STATUS, &status)) {
        if (device->is_thin)
            device->provider.why_none = "it is thin, but device-mapper cannot be asked without CAP_SYS_ADMIN";
    } else if (status.target_count == 1 && strcmp(status.type, "thin") == 0) {
        describe_thin_volume(device);
    } else if (status.target_count == 1 && strcmp(status.type, "multipath") == 0) {
        describe_scsi_disk(device, paths.gl_pathv, paths.gl_pathc);
    }
}

void provider_describe(struct device *device)
{
    char directory[PATH_MAX] = "";

    device->provider.node = device->status.st_rdev;
    descend(&device->provider, directory);
    if (directory[0] == '\0')
        return;
    if (sysfs_has(directory, "dm"))
        describe_mapper_device(device, directory);
    else
        describe_scsi_disk(device, (char *[]){directory}, 1);
    if (device->provider.kind != PROVIDER_NONE)
        device->disk.hole_reads = HOLES_READ_ZEROS;
}

bool provider_has_moved(const struct device *device)
{
    struct provider now = {.node = device->status.st_rdev};
    char directory[PATH_MAX];

    descend(&now, directory);
    return now.node != device->provider.node || now.start_bytes != device->provider.start_bytes;
}
