/* The part of a backup's name that tells its source. */
#pragma once

#include "device/device.h"

enum {
    TAG_HALF_DIGITS = 6,
    TAG_DIGITS = 2 * TAG_HALF_DIGITS
};

/* Two short hashes, of the two texts of device_identities. One that matches is enough. */
struct source_tag {
    char halves[2][TAG_HALF_DIGITS + 1];
};

bool source_tag_of(const struct device *device, struct source_tag *tag, struct error *error) MUST_CHECK;
bool same_source(struct source_tag a, struct source_tag b);

/* False unless the text starts with exactly TAG_DIGITS hexadecimal digits. */
bool source_tag_parse(const char *text, struct source_tag *tag);
