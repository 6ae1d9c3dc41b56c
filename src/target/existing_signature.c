#include "target/existing_signature.h"

#include "device/changes.h"
#include "device/signature.h"

int sample_ends(struct task *task, struct device *device, uint64_t start, struct error *error)
{
    CLEANUP(disk_sample_close) struct disk_sample sample = {0};

    disk_sample_of_device(&sample, task, device);
    if (!device_settle(device, error) || !disk_sample_fetch_ends(&sample, start, error))
        return -1;
    return take_fd(&sample.fd);
}

struct text existing_signature(struct task *task, struct device *device)
{
    struct error ignored;

    if (!device_answers_identify(device))
        return signature_at(device->fd, 0, device->disk.block_size);

    CLEANUP(closep) const int sample = sample_ends(task, device, 0, &ignored);

    if (sample < 0)
        return (struct text){SIGNATURE_UNKNOWN};
    return signature_at(sample, 0, device->disk.block_size);
}
