/* The file name of a backup, such as "00000042-20240131T235959Z-0a1b2c3d4e5f-full.zst". */
#pragma once

#include "backup/folder_entry.h"

enum {
    BACKUP_NAME_BYTES = 128
};

struct backup_kind {
    bool is_full;
    bool is_packed;
    bool is_encrypted;
};

/* Fills in what the name tells about the entry. False unless it is the name of a backup. */
bool backup_name_parse(const char *name, struct folder_entry *entry);

/* The serial number; 0 unless it is the name of a backup. */
uint64_t backup_name_sequence(const char *name);

/* Names a backup that is made now. */
void backup_name_make(uint64_t sequence, struct source_tag tag, struct backup_kind kind,
                      char name[BACKUP_NAME_BYTES]);
