#include "store/names.h"

#include "base/text.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

bool name_is_remote(const char *name)
{
    return strncmp(name, REMOTE_PREFIX, strlen(REMOTE_PREFIX)) == 0;
}

/* Where the path starts in a remote name, or NULL. A remote may be spelled out, with quoted values, as in
 * :s3,endpoint='http://host:9000':bucket. */
static const char *find_remote_path(const char *name)
{
    const char *remote = name + strlen(REMOTE_PREFIX);
    char quote = '\0';

    for (const char *at = remote + (remote[0] == ':'); *at != '\0'; at++) {
        if (quote == '\0' && *at == ':')
            return at + 1;
        if (*at == quote)
            quote = '\0';
        else if (quote == '\0' && (*at == '\'' || *at == '"'))
            quote = *at;
    }
    return NULL;
}

bool name_has_remote(const char *name)
{
    return name_is_remote(name) && find_remote_path(name) != NULL;
}

static const char *find_path(const char *name)
{
    return name_has_remote(name) ? find_remote_path(name) : name;
}

const char *name_last_part(const char *name)
{
    const char *path = find_path(name);
    const char *slash = strrchr(path, '/');

    return slash != NULL ? slash + 1 : path;
}

void name_folder(const char *name, char folder[PATH_MAX])
{
    const int length = (int)(name_last_part(name) - name);

    snprintf(folder, PATH_MAX, "%.*s", length > 0 ? length : 1, length > 0 ? name : ".");
}

/* A local name must not be taken for standard input, for an option or for a remote name. */
static const char *guard_for(const char *start)
{
    return start[0] == '-' || name_is_remote(start) ? "./" : "";
}

bool name_beside(const char *sibling, const char *last_part, char name[PATH_MAX])
{
    const int length = (int)(name_last_part(sibling) - sibling);

    return snprintf(name, PATH_MAX, "%.*s%s%s", length, sibling, length == 0 ? guard_for(last_part) : "",
                    last_part) < PATH_MAX;
}

bool name_within(const char *folder, const char *last_part, char name[PATH_MAX])
{
    return snprintf(name, PATH_MAX, "%s%s%s%s", folder[0] == '-' ? "./" : "", folder,
                    name_last_part(folder)[0] != '\0' ? "/" : "", last_part) < PATH_MAX;
}

bool name_when_ready(const char *name, char ready[PATH_MAX])
{
    return name_beside(name, text_printf(".%s" READY_SUFFIX, name_last_part(name)).s, ready);
}

void name_canonical(const char *folder, char canonical[PATH_MAX])
{
    if (!name_is_remote(folder) && realpath(folder, canonical) != NULL)
        return;
    snprintf(canonical, PATH_MAX, "%s", folder);

    const char *path = find_path(canonical);

    for (char *end = strchr(canonical, '\0'); end > path + 1 && end[-1] == '/'; end--)
        end[-1] = '\0';
}
