#include "live/pins.h"

#include "base/sysfs.h"
#include "live/ebpf.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/vfs.h>

#define BPFFS "/sys/fs/bpf"
#define PIN_ROOT BPFFS "/nsclone"
#define RECORD_PIN "record"

struct text pins_version(void)
{
    return text_printf(NSCLONE_VERSION " %08x %zu", ebpf_object_checksum(), sizeof(struct pin_record));
}

/* systemd mounts it, but other systems leave that to whoever needs it. */
static bool mount_bpffs(void)
{
    struct statfs status;

    if (statfs(BPFFS, &status) == 0 && (uint32_t)status.f_type == BPF_FS_MAGIC)
        return true;
    return mount("bpf", BPFFS, "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=0700") == 0;
}

static bool make_directory(const char *path)
{
    return mkdir(path, 0700) == 0 || errno == EEXIST;
}

static bool open_directory(struct pins *pins, const char *directory)
{
    *pins = (struct pins){.is_open = true, .directory = text_printf("%s", directory), .record_fd = -1};
    pins->directory_fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return pins->directory_fd >= 0;
}

static bool lock_directory(const struct pins *pins)
{
    return flock(pins->directory_fd, LOCK_EX | LOCK_NB) == 0;
}

static void open_record(struct pins *pins)
{
    pins->record_fd = ebpf_open_pinned(text_printf("%.400s/" RECORD_PIN, pins->directory.s).s);
}

static void close_descriptors(struct pins *pins)
{
    closep(&pins->record_fd);
    closep(&pins->directory_fd);
    pins->is_open = false;
}

bool pins_open(struct pins *pins, const char *name, struct text *reason)
{
    const struct text directory = text_printf(PIN_ROOT "/%s", name);

    if (!mount_bpffs() || !make_directory(PIN_ROOT) || !make_directory(directory.s) ||
        !open_directory(pins, directory.s)) {
        *reason = text_printf("nothing can be pinned in " BPFFS " (%s; it needs root, and in a container the "
                              "host's " BPFFS ")",
                              strerror(errno));
        return false;
    }
    if (!lock_directory(pins)) {
        *reason = (struct text){"another job is using its tracker"};
        close_descriptors(pins);
        return false;
    }
    open_record(pins);
    return true;
}

void pins_close(struct pins *pins)
{
    if (!pins->is_open)
        return;
    rmdir(pins->directory.s);
    close_descriptors(pins);
}

bool pins_read_record(const struct pins *pins, struct pin_record *record)
{
    struct pin_label *label = &record->label;

    if (pins->record_fd < 0 || !ebpf_read_cell(pins->record_fd, record, sizeof *record))
        return false;
    label->version[sizeof label->version - 1] = '\0';
    label->source[sizeof label->source - 1] = '\0';
    label->folder[sizeof label->folder - 1] = '\0';
    return true;
}

bool pins_write_record(struct pins *pins, const struct pin_record *record)
{
    if (pins->record_fd >= 0)
        return ebpf_write_cell(pins->record_fd, record);
    pins->record_fd = ebpf_create_cell(sizeof *record);
    if (pins->record_fd < 0 || !ebpf_write_cell(pins->record_fd, record))
        return false;
    return ebpf_pin(pins->record_fd, text_printf("%.400s/" RECORD_PIN, pins->directory.s).s);
}

/* The record goes last, so that whatever a killed job leaves can still be listed and stopped. */
bool pins_clear(struct pins *pins)
{
    CLEANUP(globfree) glob_t found = sysfs_glob(pins->directory.s, "*");

    for (size_t i = 0; i < found.gl_pathc; i++) {
        if (strcmp(strrchr(found.gl_pathv[i], '/') + 1, RECORD_PIN) != 0 && unlink(found.gl_pathv[i]) != 0 &&
            errno != ENOENT)
            return false;
    }
    closep(&pins->record_fd);
    pins->record_fd = -1;
    return unlinkat(pins->directory_fd, RECORD_PIN, 0) == 0 || errno == ENOENT;
}

bool pins_remove(struct pins *pins)
{
    if (!lock_directory(pins) || !pins_clear(pins))
        return false;
    rmdir(pins->directory.s);
    return true;
}

bool pins_for_each(bool (*visit)(void *context, struct pins *pins, const struct pin_record *record,
                                 struct error *error),
                   void *context, struct error *error)
{
    CLEANUP(globfree) glob_t found = sysfs_glob(PIN_ROOT, "*");
    CLEANUP(freep) struct pin_record *record = allocate(1, sizeof *record, error);

    if (record == NULL)
        return false;
    if (faccessat(AT_FDCWD, PIN_ROOT, R_OK, AT_EACCESS) != 0 && errno != ENOENT)
        return fail(error, NSCLONE_REFUSED, "cannot read " PIN_ROOT ": %m; that needs root");
    for (size_t i = 0; i < found.gl_pathc; i++) {
        CLEANUP(close_descriptors) struct pins pins;

        if (!open_directory(&pins, found.gl_pathv[i]))
            continue;
        open_record(&pins);
        if (pins.record_fd < 0 && errno != ENOENT)
            return fail(error, NSCLONE_REFUSED, "cannot open the tracker in %s: %m", pins.directory.s);
        if (pins_read_record(&pins, record) && !visit(context, &pins, record, error))
            return false;
    }
    return true;
}
