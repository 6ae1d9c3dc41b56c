#include "device/sample.h"

#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>

bool sample_is_allowed(uint64_t size_bytes)
{
    struct rlimit limit;

    return getrlimit(RLIMIT_FSIZE, &limit) != 0 || size_bytes <= limit.rlim_cur;
}

int sample_new(uint64_t size_bytes)
{
    if (!sample_is_allowed(size_bytes))
        return -1;

    CLEANUP(closep) int fd = memfd_create("nsclone", MFD_CLOEXEC);

    if (fd < 0 || ftruncate(fd, (off_t)size_bytes) != 0)
        return -1;
    return take_fd(&fd);
}

bool sample_read(int sample, uint64_t offset, uint8_t *into, size_t bytes)
{
    memset(into, 0, bytes);
    for (size_t done = 0; done < bytes;) {
        const ssize_t count = pread(sample, into + done, bytes - done, (off_t)(offset + done));

        if (count <= 0)
            return count == 0;
        done += (size_t)count;
    }
    return true;
}

bool sample_write(int sample, uint64_t offset, const uint8_t *data, size_t bytes)
{
    for (size_t done = 0; done < bytes;) {
        const ssize_t count = pwrite(sample, data + done, bytes - done, (off_t)(offset + done));

        if (count <= 0)
            return false;
        done += (size_t)count;
    }
    return true;
}
