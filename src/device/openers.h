/* The processes that have a file or a device open or mapped. This goes through all of /proc, so it is for
 * messages and single checks, not for loops. */
#pragma once

#include "base/text.h"

#include <sys/stat.h>
#include <sys/types.h>

enum open_mode {
    OPEN_AT_ALL,
    OPEN_FOR_WRITING
};

/* "process 12 (fio), process 34 (dd)", or an empty text. This process does not count. */
struct text openers_of(const struct stat *object, enum open_mode mode);

/* "process 12 (fio)" */
struct text describe_process(pid_t process);
