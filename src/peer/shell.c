#include "peer/shell.h"

#include "base/cpus.h"
#include "base/process.h"
#include "base/units.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-+%:@"

/* ssh may put the name into a command from its configuration, so the name must hold nothing that is special
 * to a shell. */
static bool check_host(const char *text, const struct location *location, struct error *error)
{
    const char *at = strrchr(location->host, '@');
    const char *host = at != NULL ? at + 1 : location->host;

    if (location->host[0] == '-' || host[0] == '-')
        return fail(error, NSCLONE_USAGE,
                    "the host in '%s' starts with '-', so ssh would take it for an option", text);
    if (host[0] == '\0' || at == location->host ||
        location->host[strspn(location->host, NAME_CHARACTERS)] != '\0')
        return fail(error, NSCLONE_USAGE,
                    "'%s' does not name a host; for a local name with a colon, put ./ before it", text);
    if (location->path[0] == '\0' || location->path[0] == ':')
        return fail(error, NSCLONE_USAGE, "'%s' is not HOST:TARGET; an IPv6 address goes in brackets", text);
    return true;
}

bool location_parse(const char *text, struct location *location, struct error *error)
{
    const size_t length = strcspn(text, ":/");
    const char *open = memchr(text, '[', length);
    const char *close = open != NULL && (open == text || open[-1] == '@') ? strstr(open, "]:") : NULL;
    int needed = 0;

    *location = (struct location){.path = text};
    if (close != NULL) {
        needed = snprintf(location->host, sizeof location->host, "%.*s%.*s", (int)(open - text), text,
                          (int)(close - open - 1), open + 1);
        location->path = close + 2;
    } else if (text[length] == ':') {
        needed = snprintf(location->host, sizeof location->host, "%.*s", (int)length, text);
        location->path = text + length + 1;
    } else {
        return true;
    }
    if (needed >= (int)sizeof location->host)
        return fail(error, NSCLONE_USAGE, "the host's name is too long");
    return check_host(text, location, error);
}

static bool has_terminal(void)
{
    CLEANUP(closep) const int fd = open("/dev/tty", O_RDONLY | O_CLOEXEC);

    return fd >= 0;
}

/* Makes the pipe for one of the child's standard descriptors. Our end does not block. */
static bool make_pipe(int standard_fd, int *ours, int *theirs, struct error *error)
{
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) != 0)
        return fail(error, NSCLONE_FAILED, "cannot make a pipe: %m");
    *ours = ends[standard_fd == STDIN_FILENO];
    *theirs = ends[standard_fd != STDIN_FILENO];
    fcntl(*ours, F_SETFL, O_NONBLOCK);
    fcntl(*ours, F_SETPIPE_SZ, (int)MIB);
    return true;
}

/* OpenSSH prefers ChaCha20, which is slower than AES-GCM where a processor has AES. This script moves AES-GCM
 * to the front of the list, but only if the list for the host, $1, is ssh's built-in one. It does not ask for
 * that list if a configuration has `Match exec`, whose command would then run twice. */
static const char ssh_preferring_aes[] =
    "grep -qis '^[^#]*match.*exec' ~/.ssh/config /etc/ssh/ssh_config /etc/ssh/ssh_config.d/*.conf &&\n"
    "    exec ssh \"$@\"\n"
    "ciphers() { ssh -G \"$@\" </dev/null 2>/dev/null | sed -n '/aes128-gcm@openssh.com/s/^ciphers //p'; }\n"
    "built_in=$(ciphers -F /dev/null \"$1\")\n"
    "if [ -n \"$built_in\" ] && [ \"$built_in\" = \"$(ciphers \"$1\")\" ]; then\n"
    "    set -- -c \"aes128-gcm@openssh.com,aes256-gcm@openssh.com,$built_in\" \"$@\"\n"
    "fi\n"
    "exec ssh \"$@\"";

/* The script for sh, which gets the host and the remote command as its arguments. NULL without memory. */
static char *make_script(const char *rsh)
{
    char *script = NULL;

    if (rsh == NULL && cpu_has_aes_gcm())
        return strdup(ssh_preferring_aes);
    return asprintf(&script, "exec %s \"$@\"", rsh != NULL ? rsh : "ssh") < 0 ? NULL : script;
}

bool shell_start(struct shell *shell, const struct shell_settings *settings, const char *host,
                 struct error *error)
{
    const char *program = settings->remote_nsclone != NULL ? settings->remote_nsclone : "nsclone";
    CLEANUP(closep) int child_input = -1;
    CLEANUP(closep) int child_output = -1;
    CLEANUP(closep) int child_errors = -1;
    CLEANUP(freep) char *script = make_script(settings->rsh);

    shell->ends = (struct channel_ends){host, -1, -1, -1, has_terminal()};
    if (!make_pipe(STDIN_FILENO, &shell->ends.output, &child_input, error) ||
        !make_pipe(STDOUT_FILENO, &shell->ends.input, &child_output, error) ||
        !make_pipe(STDERR_FILENO, &shell->ends.diagnostics, &child_errors, error))
        return false;
    if (script == NULL)
        return fail(error, NSCLONE_FAILED, "out of memory");
    return process_start((const char *[]){"sh", "-c", script, "sh", host, program, "receive", NULL}, NULL,
                         (const int[]){child_input, child_output, child_errors}, false, &shell->pid, error);
}

int shell_stop(struct shell *shell, double seconds)
{
    const pid_t pid = shell->pid;

    shell->pid = 0;
    if (pid <= 0)
        return 0;
    return process_stop(pid, seconds);
}

void shell_close(struct shell *shell, double seconds)
{
    if (shell->ends.peer == NULL)
        return;
    /* The end of its input tells the receiver to clean up, which is worth waiting for. */
    closep(&shell->ends.output);
    shell_stop(shell, seconds);
    closep(&shell->ends.input);
    closep(&shell->ends.diagnostics);
}
