#include "device/device.h"

#include "base/batch.h"
#include "base/newfile.h"
#include "base/sysfs.h"
#include "device/operations.h"
#include "device/stack.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void device_close(struct device *device)
{
    if (device == NULL)
        return;
    if (device->backend != NULL)
        device->backend->ops->close(device->backend);
    if (device->link != NULL)
        device->link->ops->close(device->link);
    closep(&device->fd);
    free(device);
}

void device_submit(struct device *device, struct request *request)
{
    assert(device->backend != NULL);
    device->backend->ops->submit(device->backend, request);
}

int device_reap(struct device *device, bool wait, struct request **request)
{
    assert(device->backend != NULL);
    return device->backend->ops->reap(device->backend, wait, request);
}

void device_register_area(struct device *device, uint8_t *area, size_t bytes)
{
    assert(device->backend != NULL);
    /* The kernel allocates whatever it pins, and a small disk uses only the first batches. */
    device->backend->ops->register_area(
        device->backend, area, min_u64(bytes, align_up(device->disk.size_bytes + 1, BATCH_DATA_BYTES)));
}

bool device_read(const struct device *device, uint64_t offset, uint8_t *data, size_t bytes)
{
    assert((uintptr_t)data % PAGE_BYTES == 0);
    return device->operations->read(device, offset, data, bytes);
}

bool device_write_back(const struct device *device, struct error *error)
{
    return device->operations->write_back(device, error);
}

bool device_find_data(const struct device *device, uint64_t offset, struct range *data, struct error *error)
{
    if (device->operations->find_data != NULL)
        return device->operations->find_data(device, offset, data, error);
    *data = (struct range){min_u64(offset, device->disk.size_bytes), device->disk.size_bytes};
    return true;
}

bool device_resize(struct device *device, uint64_t size_bytes, struct error *error)
{
    if (device->operations->resize == NULL) {
        errno = EINVAL;
    } else if (device->operations->resize(device, size_bytes)) {
        device->disk.size_bytes = size_bytes;
        return true;
    }
    return fail(error, NSCLONE_FAILED, "cannot make %s %s long: %m%s", device->name, text_size(size_bytes).s,
                errno == EFBIG ? "; " SIZE_LIMIT_CAUSE ", so write it elsewhere" : "");
}

bool device_mark_unreadable(struct device *device, struct range range, struct error *error)
{
    if (device->operations->mark_unreadable == NULL)
        return true;
    return device->operations->mark_unreadable(device, range, error);
}

bool device_answers_identify(const struct device *device)
{
    return device->link != NULL;
}

int32_t device_get_lba_status(const struct device *device, enum lba_query query, uint64_t lba, uint8_t *reply,
                              uint32_t bytes)
{
    assert(device_answers_identify(device));
    return device->operations->get_lba_status(device, query, lba, reply, bytes);
}

uint64_t device_count_used_blocks(const struct device *device)
{
    assert(device_answers_identify(device));
    return device->operations->count_used_blocks(device);
}

int32_t device_report_zones(const struct device *device, uint64_t lba, uint8_t *reply, uint32_t bytes)
{
    assert(device_answers_identify(device) && device->disk.zone_bytes != 0);
    return device->operations->report_zones(device, lba, reply, bytes);
}

bool device_act_on_zone(const struct device *device, uint64_t start, enum zone_action action,
                        struct error *error)
{
    assert(device_answers_identify(device) && device->disk.zone_bytes != 0);
    assert(start % device->disk.zone_bytes == 0);
    return device->operations->act_on_zone(device, start, action, error);
}

struct paths *device_paths(const struct device *device)
{
    return device->link != NULL ? device->link->paths : NULL;
}

bool device_lies_on(const struct device *device, const struct stat *object)
{
    return device->fd >= 0 && lies_on(&device->status, object);
}

struct text device_describe(const struct device *device)
{
    const struct disk *disk = &device->disk;
    struct text text;

    snprintf(text.s, sizeof text.s, "%.300s (%s%s%s%s%s%.16s)", device->name, disk->model,
             disk->model[0] != '\0' ? ", " : "", disk->serial[0] != '\0' ? "serial " : "", disk->serial,
             disk->serial[0] != '\0' ? ", " : "", text_size(disk->size_bytes).s);
    return text;
}

void block_disk_directory(const struct device *device, char *directory)
{
    snprintf(directory, PATH_MAX, "%s", device->sysfs);
    if (sysfs_number(device->sysfs, "partition") != 0)
        *strrchr(directory, '/') = '\0';
}
