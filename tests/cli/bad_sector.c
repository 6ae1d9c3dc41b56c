/* Preloaded to give a file a bad sector: a read of BAD_FILE that covers the byte BAD_BYTE fails. */
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

ssize_t pread64(int fd, void *buf, size_t nbytes, off64_t offset)
{
    __typeof__(pread64) *real = dlsym(RTLD_NEXT, "pread64");
    const char *path = getenv("BAD_FILE");
    const char *byte = getenv("BAD_BYTE");
    struct stat bad;
    struct stat file;

    if (path == NULL || byte == NULL || stat(path, &bad) != 0 || fstat(fd, &file) != 0 ||
        file.st_dev != bad.st_dev || file.st_ino != bad.st_ino)
        return real(fd, buf, nbytes, offset);

    const off64_t place = strtoll(byte, NULL, 10);

    if (place < offset || place >= offset + (off64_t)nbytes)
        return real(fd, buf, nbytes, offset);
    errno = EIO;
    return -1;
}
