/* Finds out how a block device that takes no NVMe commands can be zeroed and stay thin. The kernel's zeroing
 * allocates space on some thin devices. A discard can replace it only where discards are stable: a discarded
 * block that reads as zeros keeps doing so. NVMe and SCSI require that, but a SATA drive or a mirror does not
 * promise it. */
#include "device/setup.h"

#include "base/sysfs.h"
#include "device/mapper.h"
#include "device/nodes.h"
#include "device/scsi.h"

#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    DEPTH_MAX = 16
};

/* What a device passes up to those that lie on it. All false means that nothing is known. */
struct traits {
    bool is_thin;
    bool discards_are_stable;
    bool zeroing_allocates;
    bool holes_may_change;
    bool lies_in_pool;
    bool lies_on_md;
    struct thin_volume thin;
};

static struct traits traits_of(const char *directory, uint32_t depth);

static struct traits scsi_traits(const char *directory)
{
    const struct scsi_provisioning claims = scsi_provisioning_of(directory);
    const bool is_thin = claims.type == SCSI_THIN;
    const bool promises_zeros = claims.promises_zeros;
    const bool zeroing_unmaps = sysfs_count(directory, "device/scsi_disk/*/zeroing_mode", "writesame_") > 0;

    return (struct traits){
        .is_thin = is_thin,
        .discards_are_stable = is_thin || promises_zeros,
        .zeroing_allocates = (is_thin || promises_zeros) && !zeroing_unmaps,
        .holes_may_change = is_thin && !promises_zeros,
    };
}

static struct traits thin_traits(struct thin_volume thin)
{
    /* Where an external origin ends inside a chunk, writing even zeros there would expose old data. */
    const bool holes_can_stay = !(thin.has_external_origin && thin.exposes_old_data);

    return (struct traits){
        .is_thin = holes_can_stay,
        .discards_are_stable = holes_can_stay,
        .zeroing_allocates = true,
        .holes_may_change = !holes_can_stay,
        .lies_in_pool = true,
        .thin = thin,
    };
}

/* Where device-mapper cannot be asked, the only sign of a pool is the suffix that LVM gives its UUID. */
static bool includes_lvm_pool(const glob_t *below)
{
    char uuid[160];

    for (size_t i = 0; i < below->gl_pathc; i++) {
        sysfs_text(below->gl_pathv[i], "dm/uuid", uuid, sizeof uuid);

        const char *suffix = strrchr(uuid, '-');

        if (suffix != NULL && strcmp(suffix, "-tpool") == 0)
            return true;
    }
    return false;
}

/* Assumes the worst of the pool. Both queue attributes are its chunk size, or a multiple of that. */
static struct traits guess_thin_traits(const char *directory, const glob_t *below)
{
    const bool discards = sysfs_number(directory, "queue/discard_max_bytes") != 0;
    const struct thin_volume thin = {
        .volume = sysfs_device(directory, "dev"),
        .chunk_bytes =
            sysfs_number(directory, discards ? "queue/discard_granularity" : "queue/optimal_io_size"),
        .has_external_origin = below->gl_pathc > 1,
        .exposes_old_data = true,
    };

    if (thin.chunk_bytes < SMALLEST_CHUNK_BYTES)
        return (struct traits){.holes_may_change = true, .lies_in_pool = true};
    return thin_traits(thin);
}

/* Whether device-mapper targets of this type hand each block, unchanged, to one place below. */
static bool passes_blocks_through(const char *type)
{
    return strcmp(type, "linear") == 0 || strcmp(type, "striped") == 0 || strcmp(type, "multipath") == 0;
}

// NOLINTNEXTLINE(misc-no-recursion): down a stack of devices, to DEPTH_MAX
static struct traits stacked_traits(dev_t device, const struct mapper_answer *status, const glob_t *below,
                                    uint32_t depth)
{
    struct traits traits = {.discards_are_stable = passes_blocks_through(status->type)};
    struct mapper_answer table;
    const bool is_one_linear_piece = strcmp(status->type, "linear") == 0 && status->target_count == 1 &&
                                     mapper_ask(device, MAPPER_TABLE, &table);

    for (size_t i = 0; i < below->gl_pathc; i++) {
        const struct traits lower = traits_of(below->gl_pathv[i], depth + 1);

        traits.is_thin |= lower.is_thin;
        traits.zeroing_allocates |= lower.zeroing_allocates;
        traits.discards_are_stable &= lower.discards_are_stable;
        traits.holes_may_change |= lower.holes_may_change;
        traits.lies_in_pool |= lower.lies_in_pool;
        traits.lies_on_md |= lower.lies_on_md;

        /* Old data can be kept out of a chunk only if it is known where the chunks lie. */
        if (lower.thin.exposes_old_data && !is_one_linear_piece) {
            traits.discards_are_stable = false;
            traits.holes_may_change = true;
        }
        if (below->gl_pathc == 1)
            traits.thin = lower.thin;
    }
    if (is_one_linear_piece)
        traits.thin.offset_bytes += mapper_number(&table, 1) * SECTOR_BYTES;
    else
        traits.thin.exposes_old_data = false;
    traits.is_thin &= traits.discards_are_stable;
    return traits;
}

/* For a device that lies on others, as those of device-mapper and md do. */
// NOLINTNEXTLINE(misc-no-recursion)
static struct traits upper_traits(const char *directory, const glob_t *below, uint32_t depth)
{
    const dev_t device = sysfs_device(directory, "dev");
    struct mapper_answer status = {0};
    struct thin_volume thin;
    char text[8];
    const bool has_status =
        sysfs_text(directory, "dm/name", text, sizeof text) && mapper_ask(device, MAPPER_STATUS, &status);
    const bool is_volume = strcmp(status.type, "thin") == 0;
    struct traits traits = stacked_traits(device, &status, below, depth);
    const bool lies_on_md = traits.lies_on_md || sysfs_text(directory, "md/level", text, sizeof text);

    if (is_volume && status.target_count == 1 && thin_volume_describe(device, &thin))
        traits = thin_traits(thin);
    else if (is_volume || (!has_status && includes_lvm_pool(below)))
        traits = guess_thin_traits(directory, below);
    traits.lies_on_md = lies_on_md;
    return traits;
}

// NOLINTNEXTLINE(misc-no-recursion)
static struct traits traits_of(const char *directory, uint32_t depth)
{
    char disk[PATH_MAX];
    char pattern[PATH_MAX + 16];
    CLEANUP(globfree) glob_t below = {0};

    if (depth == DEPTH_MAX || realpath(directory, disk) == NULL)
        return (struct traits){0};
    if (sysfs_number(disk, "partition") != 0)
        *strrchr(disk, '/') = '\0';
    if (sysfs_number(disk, "nsid") != 0)
        return (struct traits){.discards_are_stable = namespace_is_on_pcie(disk)};

    snprintf(pattern, sizeof pattern, "%s/slaves/*", disk);
    if (glob(pattern, GLOB_NOSORT, NULL, &below) != 0)
        return scsi_traits(disk);
    return upper_traits(disk, &below, depth);
}

void provisioning_describe(struct device *device)
{
    const struct traits traits = traits_of(device->sysfs, 0);
    struct limits *limits = &device->limits;
    char disk[PATH_MAX];

    block_disk_directory(device, disk);
    device->is_thin = traits.is_thin;
    device->holes_may_change = traits.holes_may_change;
    device->lies_in_pool = traits.lies_in_pool;
    device->lies_on_md = traits.lies_on_md;
    device->thin_volume = traits.thin;
    limits->discards_are_stable = traits.discards_are_stable;
    if (traits.zeroing_allocates || sysfs_number(disk, "queue/write_zeroes_max_bytes") == 0)
        limits->zero_unmaps = false;
    if (sysfs_number(disk, "queue/discard_max_bytes") == 0)
        limits->discard_ranges = 0;

    /* The kernel would write the zeros itself, however full that makes the pool. */
    if (traits.thin.volume != 0)
        limits->zero = 0;

    const uint64_t unit = sysfs_number(disk, "queue/discard_granularity");
    const uint64_t phase = sysfs_number(device->sysfs, "discard_alignment");

    if (traits.discards_are_stable && unit != 0 && unit % device->block_bytes == 0 &&
        phase % device->block_bytes == 0) {
        limits->discard_unit = unit;
        limits->discard_phase = phase % unit;
        limits->discard_range = max_u64(limits->discard_range, unit);
        limits->discard_total = limits->discard_range;
    }
}
