#include "backup/source_tag.h"

#include "device/identity.h"
#include "image/digest.h"

#include <string.h>

bool source_tag_of(const struct device *device, struct source_tag *tag, struct error *error)
{
    struct text identities[2];

    device_identities(device, identities);
    for (size_t i = 0; i < COUNT_OF(identities); i++) {
        uint8_t digest[DIGEST_BYTES];

        if (!digest_text(identities[i].s, digest, error))
            return false;
        memcpy(tag->halves[i], text_hex(digest, TAG_HALF_DIGITS / 2).s, sizeof tag->halves[i]);
    }
    return true;
}

bool same_source(struct source_tag a, struct source_tag b)
{
    return strcmp(a.halves[0], b.halves[0]) == 0 || strcmp(a.halves[1], b.halves[1]) == 0;
}

bool source_tag_parse(const char *text, struct source_tag *tag)
{
    if (strspn(text, "0123456789abcdef") != TAG_DIGITS)
        return false;
    *tag = (struct source_tag){0};
    memcpy(tag->halves[0], text, TAG_HALF_DIGITS);
    memcpy(tag->halves[1], text + TAG_HALF_DIGITS, TAG_HALF_DIGITS);
    return true;
}
