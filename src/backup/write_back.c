#include "backup/write_back.h"

#include "store/remote.h"

#define WRITE_BACK_SECONDS 60.0 /* Linux begins after 35 s at the latest, by default */

void write_back_begin(struct folder *folder)
{
    folder->written_back_at = now_seconds() + WRITE_BACK_SECONDS;
}

bool write_back_await(struct folder *folder, struct error *error)
{
    bool is_object_store = false;

    if (!folder->is_remote || folder->settings.is_dry_run || now_seconds() >= folder->written_back_at)
        return true;
    if (!remote_is_object_store(folder->task, folder->path, &is_object_store, error))
        return false;

    const double seconds = folder->written_back_at - now_seconds();

    folder->written_back_at = 0;
    if (is_object_store || seconds <= 0)
        return true;
    task_note(folder->task, NSCLONE_NOTE_INFO,
              "waiting %.0f s before anything is deleted, so that the server can write its cache to disk",
              seconds);
    return task_sleep(folder->task, seconds, error);
}
