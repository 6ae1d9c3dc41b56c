/* Reads a date and a time as people type them. */
#pragma once

#include "base/error.h"

/* Gives the last second that the text covers, since 1970: a date alone means the end of that day, and a time
 * without seconds the end of that minute. A text without a zone is in local time. Errors speak of --at. */
bool parse_moment(const char *text, uint64_t *seconds, struct error *error) MUST_CHECK;
