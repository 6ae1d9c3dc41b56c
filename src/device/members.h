/* Volumes and file systems that lie only partly on an object. A live copy of one member is from another
 * moment than those of the others, so they do not fit together. A mirror is whole on each member. */
#pragma once

#include "device/users.h"

/* Whether a writable one sits on the object. `what` then says which, and what to copy instead. */
bool find_outside_members(const struct users *users, struct text *what);
