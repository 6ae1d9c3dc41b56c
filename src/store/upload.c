#include "store/upload.h"

#include "base/text.h"
#include "store/remote.h"

#include <inttypes.h>
#include <sys/random.h>

enum {
    RANDOM_BYTES = 3
};

struct upload {
    struct task *task;
    const char *name;
    char temporary[PATH_MAX];
    struct rclone run;
    uint64_t bytes;
    bool may_have_temporary;
};

DEFINE_CLEANUP(upload_close, struct upload)

struct upload *upload_start(struct task *task, const char *name, uint64_t expected_bytes, struct error *error)
{
    CLEANUP(upload_closep) struct upload *upload = allocate(1, sizeof *upload, error);
    uint8_t random[RANDOM_BYTES];

    if (upload == NULL)
        return NULL;
    upload->task = task;
    upload->name = name;
    if (getrandom(random, sizeof random, 0) != sizeof random) {
        error_set(error, NSCLONE_FAILED, "cannot get random bytes: %m");
        return NULL;
    }

    const struct text last_part =
        text_printf(".%.200s" TEMPORARY_INFIX "%s", name_last_part(name), text_hex(random, sizeof random).s);

    if (!name_beside(name, last_part.s, upload->temporary)) {
        error_set(error, NSCLONE_REFUSED, "cannot create %s: the name is too long", name);
        return NULL;
    }
    if (!remote_start_writing(&upload->run, task, upload->temporary, name, expected_bytes, error))
        return NULL;
    upload->may_have_temporary = true;
    return TAKE(upload);
}

bool upload_write(struct upload *upload, const uint8_t *bytes, size_t count, struct error *error)
{
    upload->bytes += count;
    return rclone_write(&upload->run, bytes, count, error);
}

/* rclone compares a hash of the upload, where the store has one. */
bool upload_finish(struct upload *upload, struct error *error)
{
    return rclone_finish(&upload->run, upload->bytes, error);
}

const char *upload_temporary_name(const struct upload *upload)
{
    return upload->temporary;
}

static bool check_stored(const struct upload *upload, const struct listing *listing, const char *holder,
                         struct error *error)
{
    const struct stored_file file = listing_find(listing, name_last_part(holder));

    if (!file.exists || file.bytes != upload->bytes)
        return fail(error, NSCLONE_FAILED,
                    "cannot write %s: rclone has reported success, but the store has %" PRIu64
                    " of its %" PRIu64 " bytes",
                    upload->name, file.bytes, upload->bytes);
    return true;
}

static bool list_folder(const struct upload *upload, struct listing *listing, struct error *error)
{
    char folder[PATH_MAX];

    listing_close(listing);
    name_folder(upload->name, folder);
    return remote_list(upload->task, folder, listing, error);
}

bool upload_publish(struct upload *upload, bool replace, struct error *error)
{
    CLEANUP(listing_close) struct listing listing = {0};
    const char *holder = upload->temporary;
    char ready[PATH_MAX];

    if (!list_folder(upload, &listing, error) || !check_stored(upload, &listing, holder, error))
        return false;
    if (listing_find(&listing, name_last_part(upload->name)).exists) {
        if (!replace)
            return fail(error, NSCLONE_FAILED, "cannot give %s its name: it exists", upload->name);
        if (!name_when_ready(upload->name, ready))
            return fail(error, NSCLONE_FAILED, "cannot replace %s: the name is too long", upload->name);
        if (!remote_move(upload->task, holder, ready, upload->bytes, error))
            return false;
        holder = ready;
    }
    if (!remote_move(upload->task, holder, upload->name, upload->bytes, error))
        return false;
    upload->may_have_temporary = false;
    return list_folder(upload, &listing, error) && check_stored(upload, &listing, upload->name, error);
}

void upload_close(struct upload *upload)
{
    if (upload == NULL)
        return;
    rclone_close(&upload->run);
    if (upload->may_have_temporary)
        remote_clean_up(upload->task, upload->temporary);
    free(upload);
}
