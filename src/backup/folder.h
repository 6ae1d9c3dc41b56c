/* A folder of images, local or remote. It needs no database: a backup's name tells its order, time, source
 * and kind, also where the image is encrypted or damaged. */
#pragma once

#include "age/keys.h"
#include "backup/folder_entry.h"
#include "store/store.h"

#define HEALTH_FILE ".health" /* see health_file.h */

enum {
    FORMER_SOURCES_MAX = 64
};

struct folder_settings {
    struct keys *keys;
    bool is_dry_run; /* nothing in the folder is changed */
    bool packs_full_images;
    uint32_t check_runs;   /* a chain is checked in so many shares, one in each run; with 0, not at all */
    const char *state_dir; /* NULL for the default */
};

/* Starts zeroed. */
struct folder {
    struct task *task;
    struct folder_settings settings;
    const char *path;
    bool is_remote;
    struct listing listing;       /* from folder_list */
    struct folder_entry *entries; /* oldest first */
    size_t count;
    bool keys_were_tried;   /* on every image, so a locked image is one that they do not open */
    bool has_planned_entry; /* the last entry is a backup that has no file yet */
    double written_back_at; /* by now_seconds; see write_back.h */

    /* The sources whose backups the present one has adopted. The health file keeps them. */
    struct source_tag former_sources[FORMER_SOURCES_MAX];
    size_t former_source_count;
    bool has_news; /* for the health file, besides those of the entries */
};

/* `path` must outlive the folder. */
void folder_init(struct folder *folder, struct task *task, const char *path, struct folder_settings settings);
void folder_close(struct folder *folder);

/* Lists the files anew. A folder that does not exist is refused. */
bool folder_list(struct folder *folder, struct error *error) MUST_CHECK;

/* Lists the files anew, and drops the entries of those that have gone. *has_changed tells whether a backup
 * has come or was replaced. */
bool folder_catch_up(struct folder *folder, bool *has_changed, struct error *error) MUST_CHECK;

/* Drops every entry. */
void folder_forget_images(struct folder *folder);

/* Makes an entry for each listed file that has the name of a backup, or starts as an image does. */
bool folder_find_images(struct folder *folder, bool warns_of_others, struct error *error) MUST_CHECK;

/* Reads the images' headers and trailers. Unless `thorough`, it spares itself what takes long: a passphrase
 * is not tried on backups, which stay locked, and encrypted remote backups are taken from the health file as
 * the others are. */
bool folder_open_images(struct folder *folder, bool thorough, struct error *error) MUST_CHECK;

/* Opens one image, if folder_open_images has taken it from the health file. */
bool folder_open_noted(const struct folder *folder, struct folder_entry *entry,
                       struct error *error) MUST_CHECK;

/* Opens the images that folder_open_images has spared. */
bool folder_open_the_rest(struct folder *folder, struct error *error) MUST_CHECK;

/* Looks at an entry whose file this job has written. */
bool folder_open_new_file(const struct folder *folder, struct folder_entry *entry,
                          struct error *error) MUST_CHECK;

/* The listed file of that name, or its stand-in. */
struct stored_file folder_listed_file(const struct folder *folder, const char *name);

/* Adds a source, unless the folder knows it or has too many. */
void folder_add_former_source(struct folder *folder, struct source_tag tag);
bool folder_had_source(const struct folder *folder, struct source_tag tag);

/* NULL if there is none. */
struct folder_entry *folder_entry_named(const struct folder *folder, const char *name);

/* With the lock: removes the unfinished files of runs that were killed, and completes their renaming. True if
 * it has found any. */
bool folder_clear_leftovers(const struct folder *folder);

/* The last entry, if that is a backup; otherwise NULL. */
struct folder_entry *folder_newest_backup(const struct folder *folder);

/* Adds an entry for the next backup, or replaces the one that was planned. An incremental rests on the entry
 * before it. Pointers to entries become invalid. */
bool folder_plan_backup(struct folder *folder, struct source_tag tag, bool is_full,
                        struct error *error) MUST_CHECK;

bool folder_is_planned(const struct folder *folder, const struct folder_entry *entry);

void folder_drop_plan(struct folder *folder);

/* Reads the planned backup, or drops its entry if it has no file. The file may exist although the job has
 * failed, as when --on-resume fails. A dry run keeps the entry. */
bool folder_settle_plan(struct folder *folder, struct error *error) MUST_CHECK;

/* Gives an entry another path, and takes over `path`, which came from malloc. No file is touched. */
void folder_rename_entry(struct folder_entry *entry, char *path);

/* Removes an entry and, except in a dry run, its file, durably. Pointers to entries become invalid. */
bool folder_remove(struct folder *folder, size_t index, struct error *error) MUST_CHECK;
