/* Finds volumes and file systems that lie only partly on a file or a device. Live copies of their members
 * would be from different moments, and would not fit together. A mirror is whole on each of its members. */
#pragma once

#include "device/users.h"

/* Whether there is a writable one on the users' object. `what` then names it, and what to copy instead. */
bool find_outside_members(const struct users *users, struct text *what);

/* Whether an md array lies on the users' object. It writes to its members for a while after its last user. */
bool has_array_above(const struct users *users);
