/* A folder of images. It needs no database: a backup's name tells its order, time, source and kind, also
 * where the image is encrypted or damaged. */
#pragma once

#include "age/keys.h"
#include "device/device.h"
#include "image/format.h"

#define HEALTH_FILE ".health" /* see health.h */

/* Identifies a source by two short hashes, of the two texts of device_identities. One that matches is enough.
 */
struct source_tag {
    char halves[2][7];
};

/* What came of reading an image's header and trailer. */
enum entry_access {
    ENTRY_READ,
    ENTRY_LOCKED, /* an age file for which there is no key */
    ENTRY_UNREADABLE,
};

enum verdict_on_data {
    DATA_UNCHECKED,
    DATA_INTACT, /* all of the file has been read, at some time */
    DATA_DAMAGED,
};

struct folder_entry {
    char *path;
    const char *name;
    uint64_t sequence; /* 0 for an image that is no backup */
    uint64_t seconds;  /* since 1970 */
    struct source_tag tag;
    bool is_full;
    bool is_encrypted;
    uint64_t file_bytes;

    enum entry_access access;
    uint64_t size_bytes; /* these are known only if it was read */
    struct image_identity identity;
    struct image_identity parent_identity;
    char parent[256];

    /* What health.h keeps in the folder's health file. */
    bool has_losses;
    bool is_inconsistent;
    enum verdict_on_data verdict;
    uint64_t damage_position; /* in the image, or BYTES_UNKNOWN */
    uint64_t read_at;         /* the folder's highest serial number when all of the image was last read */
    bool has_crc;
    uint32_t crc;  /* of all of an age file, as it was written or first seen */
    bool has_news; /* these differ from the health file */

    bool is_removed;
    bool is_fresh; /* all of it was read by this job, and is intact */
};

struct folder_settings {
    const struct keys *keys;
    bool is_dry_run; /* nothing in the folder is changed */
    bool packs_full_images;
};

/* Starts zeroed. */
struct folder {
    struct task *task;
    struct folder_settings settings;
    const char *path;
    int fd;                       /* -1 while it is not open */
    struct folder_entry *entries; /* oldest first */
    size_t count;
    bool keys_were_tried;   /* on every image, so a locked image is one that they do not open */
    bool has_planned_entry; /* the last entry is a backup that has no file yet */
};

/* `path` must outlive the folder. */
void folder_init(struct folder *folder, struct task *task, const char *path, struct folder_settings settings);
bool folder_open(struct folder *folder, struct error *error) MUST_CHECK;
void folder_close(struct folder *folder);

/* Keeps other backups out until it is closed or this process ends. */
bool folder_lock(const struct folder *folder, struct error *error) MUST_CHECK;

/* Finds the images, and reads their headers and trailers. A passphrase takes long to try, so it is tried on
 * backups only if `thorough`. Otherwise they stay locked. */
bool folder_read(struct folder *folder, bool thorough, struct error *error) MUST_CHECK;

/* Tries the passphrase on the images that folder_read left locked. */
bool folder_try_passphrase(struct folder *folder, struct error *error) MUST_CHECK;

bool may_be_parent(const struct folder_entry *parent, const struct folder_entry *child);

/* The index of an entry's parent; the folder's count if it has none there. */
size_t parent_of(const struct folder *folder, size_t child);

/* With the lock: removes the unfinished images of runs that were killed. */
void folder_clear_leftovers(const struct folder *folder);

/* The last entry, if that is a backup; otherwise NULL. */
struct folder_entry *folder_newest_backup(const struct folder *folder);

/* Adds an entry for the next backup, or replaces the one that was planned. An incremental rests on the entry
 * before it. Pointers to entries become invalid. */
bool folder_plan_backup(struct folder *folder, struct source_tag tag, bool is_full,
                        struct error *error) MUST_CHECK;

/* Reads the planned backup, or drops its entry if it has no file. The file may exist although the job has
 * failed, as when --on-resume fails. A dry run keeps the entry. */
void folder_settle_plan(struct folder *folder);

/* Removes a file, durably. */
bool folder_remove(const struct folder *folder, struct folder_entry *entry, struct error *error) MUST_CHECK;

bool source_tag_of(const struct device *device, struct source_tag *tag, struct error *error) MUST_CHECK;
bool same_source(struct source_tag a, struct source_tag b);
