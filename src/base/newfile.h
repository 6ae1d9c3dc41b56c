/* A file that appears under its name only when it is complete and durable. */
#pragma once

#include "base/error.h"

#include <limits.h>

/* Explains EFBIG in a message. */
#define SIZE_LIMIT_CAUSE "the file system (FAT32 ends at 4 GiB) or ulimit -f limits the size of a file"

/* The temporary name of NAME is a dot, NAME, this infix and six random letters. */
#define TEMPORARY_INFIX ".nsclone-"

struct newfile {
    int fd;              /* read-write, mode 0600; valid from newfile_create until newfile_seal */
    const char *name;    /* as the user gave it */
    char path[PATH_MAX]; /* with links resolved */
    char directory[PATH_MAX];
    char temporary[PATH_MAX];
    bool published;
};

/* Works out where the file would go, and refuses a place that cannot be right. Creates nothing. `file` starts
 * zeroed, and `name` must outlive it. */
bool newfile_plan(struct newfile *file, const char *name, struct error *error) MUST_CHECK;
/* The same, but a link of that name is replaced, and not the file that it points to. */
bool newfile_plan_in_place(struct newfile *file, const char *name, struct error *error) MUST_CHECK;
/* Creates the planned file under a temporary name in the same directory. */
bool newfile_create(struct newfile *file, struct error *error) MUST_CHECK;
bool newfile_write(const struct newfile *file, const void *bytes, size_t count,
                   struct error *error) MUST_CHECK;
/* Syncs and closes the file. Only then may a remote file system report an error or show the contents. */
bool newfile_seal(struct newfile *file, struct error *error) MUST_CHECK;
/* Seals and renames the file, and syncs the directory. Without `replace`, fails if the name is taken. */
bool newfile_publish(struct newfile *file, bool replace, struct error *error) MUST_CHECK;
/* For a file that may be lost in a power cut: closes and renames it, and replaces whatever has the name. */
bool newfile_replace_unsynced(struct newfile *file, struct error *error) MUST_CHECK;
/* Removes the file unless it was published. */
void newfile_close(struct newfile *file);

/* Makes the entries of an open directory durable. Sets errno if it fails. */
bool sync_directory(int fd) MUST_CHECK;

/* Whether the path exists under /dev, other than in /dev/shm. A file there comes from a mistyped device name,
 * and fills memory. */
bool lies_in_dev(const char *path);

/* Turns O_DIRECT on or off. False if the file system refuses. */
bool set_direct(int fd, bool direct);
