/* nsclone probe [DEVICE|CONTROLLER] */
#include "api/facts.h"
#include "api/run.h"
#include "device/disk_list.h"
#include "device/signature.h"
#include "device/usage.h"
#include "engine/zeroer.h"
#include "source/wrapped_disk.h"
#include "target/existing_signature.h"

/* What is found out about a device, besides what opening it shows. */
struct survey {
    struct usage usage;
    struct text signature;
    const struct container *container;
    struct partition_result partitions;
    bool has_map;
    enum nsclone_map map;
    uint64_t fs_saving_bytes;
};

static const char *zeroing_text(const struct device *device)
{
    const bool by_nvme_commands = device->zeroes_by_nvme_commands;

    if (device->disk.kind == DISK_FILE)
        return "holes are punched";
    if (device->disk.zone_bytes != 0)
        return "zones are reset";
    if (device->disk.hole_reads == HOLES_READ_ERRORS)
        return "zeros are written, because a deallocated block cannot be read";

    switch (preferred_zeroing(device)) {
    case ZEROING_UNMAP:
        return by_nvme_commands ? "Write Zeroes with deallocate" : "the kernel's guaranteed zeroing";
    case ZEROING_CONFIRM:
        return device->limits.discard_ranges != 0 ? "deallocate, then confirm"
                                                  : "zeros are written over old data only";
    case ZEROING_COMMAND:
        return by_nvme_commands ? "Write Zeroes, which may allocate" : "the kernel's guaranteed zeroing";
    case ZEROING_WRITE:
        break;
    }
    return "zeros are written";
}

static void report_key_value_formats(struct nsclone_report *report, const struct key_value_format *formats,
                                     size_t count)
{
    for (size_t i = 0; i < count; i++) {
        report_number(report, key_of("key_value_formats", i, "index").s, i);
        report_number(report, key_of("key_value_formats", i, "key_bytes").s, formats[i].key_bytes);
        report_number(report, key_of("key_value_formats", i, "value_bytes").s, formats[i].value_bytes);
        report_number(report, key_of("key_value_formats", i, "keys").s, formats[i].keys);
    }
}

static void report_lba_format(struct nsclone_report *report, size_t i, const struct lba_format *format)
{
    static const char *const performances[] = {"best", "better", "good", "degraded"};
    static const char *const types[] = {"none", "1", "2", "1 2", "3", "1 3", "2 3", "1 2 3"};
    const struct {
        const char *key;
        uint64_t bytes;
    } sizes[] = {
        {"allocation_unit_bytes", format->allocation_unit},
        {"zone_bytes", format->zone_bytes},
        {"size_granularity_bytes", format->size_granularity},
        {"capacity_granularity_bytes", format->capacity_granularity},
    };

    report_number(report, key_of("formats", i, "index").s, format->index);
    report_number(report, key_of("formats", i, "block_size").s, format->block_size);
    report_number(report, key_of("formats", i, "metadata_size").s, format->metadata_size);
    report_text(report, key_of("formats", i, "performance").s, performances[format->performance]);
    if (format->metadata_size != 0) {
        report_boolean(report, key_of("formats", i, "extended").s, format->can_extend);
        report_boolean(report, key_of("formats", i, "separate").s, format->can_separate);
        report_text(report, key_of("formats", i, "protection_types").s, types[format->protection_types]);
        report_number(report, key_of("formats", i, "guard_bits").s, guard_bits(format->protection_format));
    }
    for (size_t size = 0; size < COUNT_OF(sizes); size++) {
        if (sizes[size].bytes != 0)
            report_number(report, key_of("formats", i, sizes[size].key).s, sizes[size].bytes);
    }
}

static bool probe_controller(struct job *job, const char *name, struct error *error)
{
    struct nsclone_report *report = job->report;
    CLEANUP(controller_close) struct controller controller = {0};
    struct catalog catalog;

    if (!controller_open(&job->task, &controller, name, error) ||
        !read_catalog(&controller, false, &catalog, error))
        return false;

    report_text(report, "device", name);
    report_text(report, "type", "controller");
    report_text(report, "model", catalog.model);
    report_text(report, "serial", catalog.serial);
    report_boolean(report, "creates_namespaces", catalog.can_create_namespaces);
    if (catalog.total_bytes != 0) {
        report_number(report, "capacity_bytes", catalog.total_bytes);
        report_number(report, "unallocated_bytes", catalog.free_bytes);
    }
    for (size_t i = 0; i < catalog.format_count; i++)
        report_lba_format(report, i, &catalog.formats[i]);
    report_key_value_formats(report, catalog.key_value_formats, catalog.key_value_format_count);
    return true;
}

static bool survey_contents(struct job *job, struct device *device, struct survey *survey,
                            struct error *error)
{
    const struct map_choice choice = {.wanted = job->options->map, .partitions = &survey->partitions};
    CLEANUP(source_map_close) struct source_map map = {0};

    survey->signature = existing_signature(&job->task, device);
    survey->container = container_in_file(device->fd);
    signature_adopt_sector_size(device);
    warn_of_container(&job->task, survey->container, device->name);
    if (!source_map_open(&map, &job->task, device, choice, 0, error))
        return false;
    survey->has_map = true;
    survey->map = map.map->kind;
    if (survey->map == NSCLONE_MAP_FULL || survey->map == NSCLONE_MAP_HOLES)
        survey->fs_saving_bytes = estimate_fs_saving(&job->task, device, map.expected_bytes);
    return true;
}

static void report_device(struct nsclone_report *report, const struct device *device)
{
    report_text(report, "device", device->name);
    report_disk(report, &device->disk);
    if (device_answers_identify(device))
        report_number(report, "nsid", device->drive.nsid);
    report_hints(report, &device->disk);
    report_key_value_formats(report, device->drive.key_value_formats, device->drive.key_value_format_count);
}

static void report_survey(struct nsclone_report *report, const struct device *device,
                          const struct survey *survey)
{
    report_number(report, "max_transfer_bytes", device->limits.transfer);
    if (device_answers_identify(device))
        report_boolean(report, "reports_unreadable", device->drive.reports_suspects);
    if (survey->signature.s[0] != '\0')
        report_text(report, "holds", survey->signature.s);
    if (survey->container != NULL)
        report_text(report, "container", survey->container->name);
    if (survey->usage.level != USAGE_FREE)
        report_text(report, "in_use", survey->usage.what.s);
    report_partitions(report, &survey->partitions);
    if (!survey->has_map)
        return;
    report_text(report, "map", map_name(survey->map));
    report_text(report, "map_reason", source_map_reason(device, survey->map));
    report_text(report, "io", io_name(device->io));
    report_text(report, "io_reason", device->io_reason.s);
    report_text(report, "zeroing", zeroing_text(device));
    report_advice(report, survey->fs_saving_bytes);
}

/* Only the device itself tells which map it has. NULL if it cannot be opened. No block is read. */
static const char *map_of(struct task *task, const struct listed_disk *disk)
{
    const char *reason = NULL;
    struct error ignored;
    struct stat node;

    /* In a container, the name may belong to another device. */
    if (stat(disk->node.s, &node) != 0 || !S_ISBLK(node.st_mode) || node.st_rdev != disk->number)
        return NULL;

    CLEANUP(device_closep)
    struct device *device =
        device_open(task, disk->node.s, ACCESS_UNCLAIMED, NSCLONE_IO_AUTO, NULL, &ignored);

    if (device == NULL || device->obstacle != NULL)
        return NULL;
    return map_name(map_best(device, &reason));
}

static bool report_listed_disk(struct job *job, size_t row, const struct listed_disk *disk,
                               struct error *error)
{
    struct nsclone_report *report = job->report;
    const char *map = map_of(&job->task, disk);
    struct text uses;

    if (!task_tick(&job->task, error) || !disk_list_uses(disk, &uses, error))
        return false;
    report_text(report, key_of("disks", row, "device").s, disk->node.s);
    report_number(report, key_of("disks", row, "size_bytes").s, disk->size_bytes);
    if (disk->model[0] != '\0')
        report_text(report, key_of("disks", row, "model").s, disk->model);
    if (disk->serial[0] != '\0')
        report_text(report, key_of("disks", row, "serial").s, disk->serial);
    if (map != NULL)
        report_text(report, key_of("disks", row, "map").s, map);
    if (uses.s[0] != '\0')
        report_text(report, key_of("disks", row, "used_by").s, uses.s);
    return true;
}

static bool probe_all(struct job *job, struct error *error)
{
    struct disk_list list = {0};

    if (job->options->map != NSCLONE_MAP_AUTO)
        return fail(error, NSCLONE_USAGE, "--map needs a device, as in: nsclone probe /dev/nvme0n1 --map fs");

    bool ok = disk_list_read(&list, error);

    for (size_t i = 0; ok && i < list.count; i++)
        ok = report_listed_disk(job, i, &list.disks[i], error);
    report_number(job->report, "disk_count", list.count);
    free(list.disks);
    if (ok && geteuid() != 0)
        task_note(&job->task, NSCLONE_NOTE_INFO,
                  "without root, maps and the mounts of containers may be missing");
    return ok;
}

static bool probe(struct job *job, struct operands operands, struct error *error)
{
    if (operands.first == NULL)
        return probe_all(job, error);
    if (is_controller(operands.first))
        return probe_controller(job, operands.first, error);

    CLEANUP(device_closep)
    struct device *device =
        device_open(&job->task, operands.first, ACCESS_UNCLAIMED, job->options->io, NULL, error);
    struct survey survey = {0};

    if (device == NULL || !usage_of(device->fd, CLAIM_NOT_TESTED, &survey.usage, error))
        return false;
    if (device->obstacle != NULL) {
        signature_adopt_sector_size(device);
        report_device(job->report, device);
        report_text(job->report, "unsupported", device->obstacle);
        return true;
    }

    const bool ok = survey_contents(job, device, &survey, error);

    report_device(job->report, device);
    report_survey(job->report, device, &survey);
    free(survey.partitions.regions);
    return ok;
}

enum nsclone_status nsclone_probe(const char *device, const struct nsclone_options *options,
                                  struct nsclone_report **report)
{
    return job_run(VERB_PROBE, probe, (struct operands){.first = device}, options, report);
}
