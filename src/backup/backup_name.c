#include "backup/backup_name.h"

#include <inttypes.h>
#include <string.h>
#include <time.h>

#define TIME_FORMAT "%Y%m%dT%H%M%SZ"

enum {
    SEQUENCE_DIGITS = 8
};

bool backup_name_parse(const char *name, struct folder_entry *entry)
{
    static const char *const endings[] = {"-full.zst",     "-full.nsc",     "-incr.nsc",
                                          "-full.zst.age", "-full.nsc.age", "-incr.nsc.age"};
    struct tm time = {0};
    struct source_tag tag;
    const char *rest = strspn(name, "0123456789") == SEQUENCE_DIGITS
                           ? strptime(name + SEQUENCE_DIGITS, "-" TIME_FORMAT "-", &time)
                           : NULL;

    if (rest == NULL || !source_tag_parse(rest, &tag))
        return false;
    for (size_t i = 0; i < COUNT_OF(endings); i++) {
        if (strcmp(rest + TAG_DIGITS, endings[i]) != 0)
            continue;
        entry->sequence = strtoull(name, NULL, 10);
        entry->seconds = (uint64_t)timegm(&time);
        entry->is_full = endings[i][1] == 'f';
        entry->is_encrypted = strstr(endings[i], ".age") != NULL;
        entry->tag = tag;
    }
    return entry->sequence != 0;
}

uint64_t backup_name_sequence(const char *name)
{
    struct folder_entry entry = {0};

    backup_name_parse(name, &entry);
    return entry.sequence;
}

void backup_name_make(uint64_t sequence, struct source_tag tag, struct backup_kind kind,
                      char name[BACKUP_NAME_BYTES])
{
    const time_t now = time(NULL);
    char when[32] = "";
    struct tm utc;

    if (gmtime_r(&now, &utc) != NULL)
        strftime(when, sizeof when, TIME_FORMAT, &utc);
    snprintf(name, BACKUP_NAME_BYTES, "%0*" PRIu64 "-%s-%s%s-%s.%s%s", SEQUENCE_DIGITS, sequence, when,
             tag.halves[0], tag.halves[1], kind.is_full ? "full" : "incr", kind.is_packed ? "nsc" : "zst",
             kind.is_encrypted ? ".age" : "");
}
