#include "backup/state_dir.h"

#include "image/digest.h"

#include <string.h>

#define SYSTEM_STATE_DIR "/var/lib/nsclone"

enum {
    KEY_HASH_BYTES = 8
};

bool folder_key(const struct folder *folder, struct text *key, struct error *error)
{
    char canonical[PATH_MAX];
    uint8_t digest[DIGEST_BYTES];

    name_canonical(folder->path, canonical);
    if (!digest_text(canonical, digest, error))
        return false;
    *key = text_hex(digest, KEY_HASH_BYTES);
    return true;
}

/* NULL unless the variable holds an absolute path. */
static const char *path_in(const char *variable)
{
    const char *value = secure_getenv(variable);

    return value != NULL && value[0] == '/' ? value : NULL;
}

/* The state directory is `*above` followed by the result. NULL if there is none. */
static const char *find_state_dir(const struct folder *folder, const char **above)
{
    *above = folder->settings.state_dir != NULL ? folder->settings.state_dir : path_in("NSCLONE_STATE_DIR");
    if (*above == NULL && geteuid() == 0)
        *above = SYSTEM_STATE_DIR;
    if (*above != NULL)
        return "";
    *above = path_in("XDG_STATE_HOME");
    if (*above != NULL)
        return "/nsclone";
    *above = path_in("HOME");
    return *above != NULL ? "/.local/state/nsclone" : NULL;
}

static bool make_directories_above(char *path, struct error *error)
{
    for (char *slash = strchr(path + 1, '/'); slash != NULL; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        if (access(path, F_OK) != 0 && mkdir(path, 0700) != 0 && errno != EEXIST)
            return fail(error, NSCLONE_FAILED, "cannot create %s: %m; give --state-dir", path);
        *slash = '/';
    }
    return true;
}

bool state_path(const struct folder *folder, const char *name, bool creates, char path[PATH_MAX],
                struct error *error)
{
    const char *above = NULL;
    const char *rest = find_state_dir(folder, &above);
    struct text key;

    if (rest == NULL)
        return fail(error, NSCLONE_FAILED, "HOME is not set; give --state-dir");
    if (!folder_key(folder, &key, error))
        return false;
    if (snprintf(path, PATH_MAX, "%s%s%s/%s/%s", name_is_remote(above) ? "./" : "", above, rest, key.s,
                 name) >= PATH_MAX)
        return fail(error, NSCLONE_FAILED, "the name of --state-dir is too long");
    return !creates || make_directories_above(path, error);
}
