#include "target/image_destination.h"

#include "base/newfile.h"
#include "device/usage.h"
#include "source/wrapped_disk.h"
#include "store/store.h"
#include "target/missing_mount.h"

#include <fcntl.h>
#include <linux/major.h>
#include <string.h>
#include <sys/sysmacros.h>

#define DEV_NULL makedev(MEM_MAJOR, 3)
#define DEV_FULL makedev(MEM_MAJOR, 7)

/* Of character devices, only /dev/null and /dev/full can take an image. A terminal passes here too, because
 * the output refuses it with a better message. */
static bool acts_as_pipe(const struct stat *node)
{
    const uint32_t driver = major(node->st_rdev);

    return node->st_rdev == DEV_NULL || node->st_rdev == DEV_FULL || driver == TTY_MAJOR ||
           driver == TTYAUX_MAJOR || driver == UNIX98_PTY_SLAVE_MAJOR;
}

static bool check_unused(const struct image_destination *place, struct error *error)
{
    CLEANUP(closep) const int fd = open(place->name, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    const struct source *source = place->source;
    struct usage usage;

    if (!usage_of(fd, CLAIM_NONE_BY_OTHERS, &usage, error))
        return false;
    if (source != NULL && !check_not_swapped(source->container, source->device->name, place->name, fd, error))
        return false;
    if (usage.level != USAGE_FREE)
        return fail(error, NSCLONE_REFUSED, "%s is in use: %s; release it first", place->name, usage.what.s);
    return true;
}

static bool check_not_on_source(const struct source *source, int fd, const char *path, struct error *error)
{
    if (source == NULL)
        return true;
    return check_not_stored_on(
        &source->device->status, fd, path, error,
        "the image would be stored on %s itself, and be %s with it; write it elsewhere", source->device->name,
        source->settings.is_live ? "frozen and lost" : "lost");
}

static bool check_new_file(const struct image_destination *place, struct task *task, struct error *error)
{
    struct newfile file = {0};

    if (!newfile_plan(&file, place->name, error))
        return false;
    warn_of_missing_mount(task, file.name, file.directory);
    return check_not_on_source(place->source, AT_FDCWD, file.directory, error);
}

static bool refuse_part_of_chain(const char *name, struct error *error)
{
    return fail(error, NSCLONE_REFUSED,
                "%s is part of the chain that is being read; give the image another name", name);
}

static bool check_remote(struct image_destination *place, struct task *task, struct error *error)
{
    struct stored_file existing;

    if (!store_find(task, place->name, &existing, error))
        return false;
    if (existing.is_folder || name_last_part(place->name)[0] == '\0')
        return fail(error, NSCLONE_REFUSED, "%s is a directory; give a file name", place->name);
    if (place->chain != NULL && chain_may_include(place->chain, place->name, existing))
        return refuse_part_of_chain(place->name, error);
    place->replaces = existing.exists;
    if (!place->replaces)
        return true;
    return task_confirm(task, place->consent, error, "%s exists (%s)", place->name,
                        text_size(existing.bytes).s);
}

bool image_destination_check(struct image_destination *place, struct task *task, struct error *error)
{
    const bool is_stdout = strcmp(place->name, "-") == 0;
    const char *name = is_stdout ? "standard output" : place->name;
    struct stat existing;

    if (name_is_remote(name))
        return check_remote(place, task, error);
    if (is_stdout && fstat(STDOUT_FILENO, &existing) != 0)
        return fail(error, NSCLONE_REFUSED, "standard output is closed");
    if (!is_stdout && stat(name, &existing) != 0)
        return check_new_file(place, task, error);
    if (place->chain != NULL && chain_includes(place->chain, &existing))
        return refuse_part_of_chain(name, error);
    if (place->source != NULL && device_lies_on(place->source->device, &existing))
        return fail(error, NSCLONE_REFUSED, "%s is the source itself; give the image another name", name);
    if (S_ISDIR(existing.st_mode))
        return fail(error, NSCLONE_REFUSED, "%s is a directory; give a file name", name);
    if (S_ISBLK(existing.st_mode) || (S_ISCHR(existing.st_mode) && !acts_as_pipe(&existing)))
        return fail(
            error, NSCLONE_REFUSED,
            "%s is a device, and an image is never written onto one; the order is: snapshot SOURCE IMAGE",
            name);

    place->is_pipe = is_stdout || !S_ISREG(existing.st_mode);
    place->replaces = !place->is_pipe;
    if (place->replaces) {
        if (!check_new_file(place, task, error) || !check_unused(place, error))
            return false;
        return task_confirm(task, place->consent, error, "%s exists (%s)", name,
                            text_size((uint64_t)existing.st_size).s);
    }
    if (S_ISREG(existing.st_mode) && !check_not_on_source(place->source, STDOUT_FILENO, "", error))
        return false;
    if (place->is_read_back)
        return fail(error, NSCLONE_USAGE, "--verify cannot read an image back from %s; give a file name",
                    name);
    return true;
}

struct output *image_destination_open(const struct image_destination *place, struct task *task,
                                      struct error *error)
{
    if (place->is_pipe)
        return output_to_pipe(task, place->name, error);
    return output_to_file(task, place->name, place->replaces, place->expected_bytes, error);
}
