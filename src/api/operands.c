#include "api/operands.h"

#include "peer/shell.h"
#include "store/names.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <fnmatch.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>

/* Whether the digits before the first colon, which start at `digits`, are the end of a host name: nas1,
 * root@NAS1 or 192.0.2.1. */
static bool ends_a_host(const char *name, const char *digits)
{
    const size_t host_end = strcspn(name, ":");
    const char *at = memchr(name, '@', host_end);
    const char *host = at != NULL ? at + 1 : name;
    const unsigned char before = digits > name ? (unsigned char)digits[-1] : 0;
    char address[INET_ADDRSTRLEN + 1];

    snprintf(address, sizeof address, "%.*s", (int)strcspn(host, ":"), host);
    if (inet_pton(AF_INET, address, &(struct in_addr){0}) == 1)
        return true;
    return name + host_end - digits <= 2 &&
           (islower(before) || (at != NULL && isupper(before) && before != 'T'));
}

/* Whether the first colon is that of a time of day, as in img-12:30:00.zst or 2026-03-02T12:30.zst. */
static bool has_time_of_day(const char *name)
{
    const char *colon = strchr(name, ':');
    const char *hour = colon;

    while (hour > name && isdigit((unsigned char)hour[-1]))
        hour--;
    if (hour == colon || fnmatch(":[0-5][0-9]*", colon, 0) != 0 || isdigit((unsigned char)colon[3]))
        return false;

    const bool has_seconds = fnmatch(":[0-6][0-9]*", colon + 3, 0) == 0;

    return has_seconds || !ends_a_host(name, hour);
}

/* A name such as nas:img.zst passes only if it exists here. */
static bool check_is_local(const char *name, struct error *error)
{
    struct location location;
    struct error ignored;
    char first[PATH_MAX];
    struct stat status;

    if (!location_parse(name, &location, &ignored) || location.host[0] == '\0' || has_time_of_day(name))
        return true;
    snprintf(first, sizeof first, "%.*s", (int)strcspn(name, "/"), name);
    if (lstat(first, &status) == 0)
        return true;
    return fail(
        error, NSCLONE_REFUSED,
        "%s looks like a place on another host, which only the target of migrate can be. An image or a "
        "folder can be rclone:REMOTE:PATH. Or mount that place (NFS, sshfs), or pipe an image through ssh, "
        "as in: nsclone snapshot SOURCE - | ssh %s 'cat >IMAGE'. For a local name, put ./ before it",
        name, location.host);
}

static bool check_place(const char *name, enum operand_kind kind, struct error *error)
{
    if (name == NULL || kind == OPERAND_HOSTED)
        return true;
    if (!name_is_remote(name))
        return check_is_local(name, error);
    if (kind == OPERAND_LOCAL)
        return fail(error, NSCLONE_REFUSED,
                    "%s cannot be a disk, since only images and folders can be rclone's. For a local name, "
                    "put ./ before it",
                    name);
    if (!name_has_remote(name))
        return fail(
            error, NSCLONE_USAGE,
            "%s lacks a colon after the remote, as in rclone:REMOTE:PATH. For a local name, put ./ before it",
            name);
    return true;
}

bool check_operands(enum library_verb verb, struct operands operands, struct error *error)
{
    const uint32_t required = library_verbs[verb].required_operands;

    if (required == 0 && (verb != VERB_PROBE || operands.first == NULL))
        return true;
    if (operands.first == NULL || (operands.second == NULL && required == 2))
        return fail(error, NSCLONE_USAGE, "a name is missing");
    if (operands.first[0] == '\0' || (operands.second != NULL && operands.second[0] == '\0'))
        return fail(error, NSCLONE_USAGE, "a name is empty");
    return check_place(operands.first, library_verbs[verb].kinds[0], error) &&
           check_place(operands.second, library_verbs[verb].kinds[1], error);
}
