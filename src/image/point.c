#include "image/point.h"

#include "store/store.h"

#include <string.h>

#define INCREMENTAL_ENDING "-incr.nsc"

bool point_full_name(const char *name, bool is_packed, char full[PATH_MAX])
{
    const char *ending = strrchr(name, '-');

    if (ending == NULL || strncmp(ending, INCREMENTAL_ENDING, strlen(INCREMENTAL_ENDING)) != 0)
        return false;

    const char *rest = ending + strlen(INCREMENTAL_ENDING);

    if (strcmp(rest, "") != 0 && strcmp(rest, ".age") != 0)
        return false;
    return snprintf(full, PATH_MAX, "%.*s-full.%s%s", (int)(ending - name), name, is_packed ? "nsc" : "zst",
                    rest) < PATH_MAX;
}

bool point_has_name(const char *name, const char *known)
{
    const char *ending = strrchr(name, '-');
    char full[PATH_MAX];

    if (ending == NULL || strncmp(name, known, (size_t)(ending - name)) != 0 || strcmp(name, known) == 0)
        return strcmp(name, known) == 0;
    return point_full_name(known, strstr(ending, ".nsc") != NULL, full) && strcmp(name, full) == 0;
}

static bool find_sibling(struct task *task, const char *path, struct listing *siblings,
                         struct stored_file *file, struct error *error)
{
    char folder[PATH_MAX];

    if (!name_is_remote(path))
        return store_find(task, path, file, error);
    name_folder(path, folder);
    if (!siblings->exists && !store_list(task, folder, siblings, error))
        return false;
    *file = listing_find(siblings, name_last_part(path));
    return true;
}

bool point_prefer_full(struct task *task, char path[PATH_MAX], struct listing *siblings, struct error *error)
{
    char full[PATH_MAX];

    for (int is_packed = 0; is_packed <= 1 && point_full_name(path, is_packed, full); is_packed++) {
        struct stored_file file;

        if (!find_sibling(task, full, siblings, &file, error))
            return false;
        if (file.exists)
            memcpy(path, full, PATH_MAX);
    }
    return true;
}

struct input *point_open(struct task *task, const char *path, struct input_settings settings,
                         struct error *error)
{
    struct input *input = input_open(task, path, settings, error);
    char full[PATH_MAX];

    for (int is_packed = 0; input == NULL && error->errnum == ENOENT && is_packed <= 1; is_packed++) {
        struct error of_full;

        if (!point_full_name(path, is_packed, full))
            break;
        input = input_open(task, full, settings, &of_full);
        if (input == NULL && of_full.errnum != ENOENT)
            *error = of_full;
    }
    return input;
}
